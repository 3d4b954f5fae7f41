//! Taking a connection back: at once, after a clean-up, or never.

use std::{sync::Arc, time::Duration};

use sqlx::Error;
use tokio::{
    sync::OwnedSemaphorePermit,
    time::{sleep, timeout},
};

use super::{Driver, shared::Shared};

/// The state in which a lease leaves its connection.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Left {
    /// Fit for the next lease.
    Ready,
    /// Probably at rest, but it may have unread results or an open transaction.
    Unsettled,
    /// In the middle of a query that nobody waits for.
    Running,
    /// Of no further use, which says nothing of the node's other connections.
    Spoiled,
    /// Dead.
    Broken,
}

impl Left {
    /// The state after a statement has ended in `error`, given the state that success would leave.
    pub(super) fn after<D: Driver>(self, error: Option<&Error>) -> Self {
        match error {
            Some(error) if D::is_broken(error) => Self::Broken,
            Some(error) if D::is_spoiled(error) => Self::Spoiled,
            None | Some(Error::Database(_) | Error::Encode(_)) => self,
            Some(_) => Self::Unsettled,
        }
    }
}

/// The right to have one connection open.
pub(super) struct Claim<D: Driver> {
    pool: Arc<Shared<D>>,
    permit: OwnedSemaphorePermit,
    generation: u64,
}

impl<D: Driver> Claim<D> {
    pub(super) fn new(pool: Arc<Shared<D>>, permit: OwnedSemaphorePermit, generation: u64) -> Self {
        Self {
            pool,
            permit,
            generation,
        }
    }

    /// How long a connection that should be at rest gets to answer.
    pub(super) fn patience(&self) -> Duration {
        Duration::from_millis(250) + self.pool.driver.round_trip() * 4
    }

    /// Retires this claim's connection and all of its age, to make a new one.
    pub(super) fn start_afresh(&mut self) {
        self.pool.retire(self.generation);
        self.generation = self.pool.generation();
    }

    /// Frees the slot for the next call, if there is a spare permit to hold in its place.
    pub(super) fn step_aside(&mut self) {
        if let Ok(spare) = Arc::clone(&self.pool.spares).try_acquire_owned() {
            self.permit = spare;
        }
    }

    pub(super) fn release(self, session: D::Session, left: Left) {
        match left {
            Left::Ready => self.pool.keep(session, self.generation),
            Left::Broken => {
                self.pool.breaks.note();
                self.pool.retire(self.generation);
            }
            Left::Unsettled | Left::Running | Left::Spoiled => {
                self.reclaim(left, async move { Some((session, left)) })
            }
        }
    }

    /// Gives `finishing` a short while to produce the session, and the session to settle.
    /// Failing that it is dropped, which stops its work on the server.
    pub(super) fn reclaim(
        mut self,
        left: Left,
        finishing: impl Future<Output = Option<(D::Session, Left)>> + Send + 'static,
    ) {
        // For `hold`, the next call would rather wait for this connection than open another. Even
        // an abandoned query gets a moment: most are quick ones, cancelled for another shard's sake.
        let (hold, patience) = match left {
            Left::Running => {
                let patience = Duration::from_millis(50) + self.pool.driver.round_trip() * 2;
                (Duration::from_millis(10), patience)
            }
            _ => (Duration::from_millis(50), self.patience()),
        };
        let check = self.pool.checks.begin();
        Arc::clone(&self.pool).spawn(async move {
            let mut cleaning = Box::pin(timeout(patience, clean::<D>(finishing)));
            let cleaned = match timeout(hold, &mut cleaning).await {
                Ok(cleaned) => cleaned,
                Err(_) => {
                    self.step_aside();
                    cleaning.as_mut().await
                }
            };
            drop(cleaning);
            match cleaned {
                Ok(Some((session, left))) => self.release(session, left),
                failed => {
                    if failed.is_err() && left == Left::Unsettled {
                        self.pool.breaks.note();
                    }
                    drop(check);
                    // The server still counts the connection, so the permit does too.
                    sleep(D::LINGER).await;
                }
            }
        });
    }
}

/// Brings a session to `Ready` or `Broken`, or drops it.
async fn clean<D: Driver>(
    finishing: impl Future<Output = Option<(D::Session, Left)>>,
) -> Option<(D::Session, Left)> {
    let (mut session, left) = finishing.await?;
    match left {
        Left::Ready | Left::Broken => return Some((session, left)),
        Left::Spoiled => return None,
        Left::Unsettled | Left::Running => {}
    }
    match D::settle(&mut session).await {
        Ok(()) if !sqlx::Connection::is_in_transaction(&*session) => Some((session, Left::Ready)),
        Err(error) if D::is_broken(&error) => Some((session, Left::Broken)),
        _ => None,
    }
}
