//! Taking a connection back: at once, after a clean-up, or never.

use std::{sync::Arc, time::Duration};

use futures::future::BoxFuture;
use sqlx::Error;
use tokio::{
    sync::OwnedSemaphorePermit,
    time::{Instant, sleep, timeout},
};

use super::{Driver, Purpose, budget::Tenure, shared::Shared};

/// A wait of this long, beyond the usual round trips, may have been on a dead link.
const SILENCE: Duration = Duration::from_millis(20);

/// The state in which a lease leaves its connection.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Left {
    /// At rest.
    Ready,
    /// Probably at rest, but it may have unread results.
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

/// Waits until the server no longer has the work that was given up at that time.
pub(super) type Pursue<D> =
    fn(Arc<Shared<D>>, <D as Driver>::Trace, Instant) -> BoxFuture<'static, ()>;

/// The right to use one of a pool's connections.
pub(super) struct Permit<D: Driver> {
    pub(super) pool: Arc<Shared<D>>,
    pub(super) purpose: Purpose,
    pub(super) slot: OwnedSemaphorePermit,
    pub(super) pursue: Pursue<D>,
}

impl<D: Driver> Permit<D> {
    /// How long a connection that should be at rest gets to answer.
    pub(super) fn patience(&self) -> Duration {
        Duration::from_millis(250) + self.pool.driver.round_trip() * 4
    }

    pub(super) fn has_been_silent(&self, since: Instant) -> bool {
        since.elapsed() > SILENCE + self.pool.driver.round_trip() * 4
    }

    /// Frees the slot for the next call, if there is a spare permit to hold in its place.
    pub(super) fn step_aside(&mut self) {
        let spares = Arc::clone(&self.pool.wing(self.purpose).spares);
        if let Ok(spare) = spares.try_acquire_owned() {
            self.slot = spare;
        }
    }
}

/// A permit, and what is known of the connection that it has been used for.
pub(super) struct Claim<D: Driver> {
    pub(super) tenure: Tenure<D>,
    pub(super) permit: Permit<D>,
    pub(super) since: Instant,
    pub(super) trace: Option<D::Trace>,
}

impl<D: Driver> Claim<D> {
    pub(super) fn release(self, session: D::Session, left: Left) {
        let Permit { pool, purpose, .. } = &self.permit;
        match left {
            Left::Ready if !D::is_tainted(&session) => pool.keep(*purpose, session, self.tenure),
            Left::Broken => {
                pool.breaks.note();
                pool.retire(self.tenure.generation);
            }
            Left::Ready => self.release(session, Left::Unsettled),
            _ => self.reclaim(left, async move { Some((session, left)) }),
        }
    }

    /// Gives `finishing` a short while to produce the session, and the session to settle.
    /// Failing that it is dropped, and its work on the server is stopped.
    pub(super) fn reclaim(
        mut self,
        left: Left,
        finishing: impl Future<Output = Option<(D::Session, Left)>> + Send + 'static,
    ) {
        let pool = Arc::clone(&self.permit.pool);
        // For `hold`, the next call would rather wait for this connection than open another. Even
        // an abandoned query gets a moment: most are quick ones, cancelled for another shard's sake.
        let (hold, patience) = match left {
            Left::Running => {
                let patience = Duration::from_millis(50) + pool.driver.round_trip() * 2;
                (Duration::from_millis(10), patience)
            }
            _ => (Duration::from_millis(50), self.permit.patience()),
        };
        if self.permit.has_been_silent(self.since) {
            pool.note_silence();
        }
        let check = pool.checks.begin();
        Arc::clone(&pool).spawn(async move {
            let mut cleaning = Box::pin(timeout(patience, clean(&pool.driver, finishing)));
            let cleaned = match timeout(hold, &mut cleaning).await {
                Ok(cleaned) => cleaned,
                Err(_) => {
                    self.permit.step_aside();
                    cleaning.as_mut().await
                }
            };
            drop(cleaning);
            match cleaned {
                Ok(Cleaned::Is(session, left)) => return self.release(session, left),
                Ok(Cleaned::Closed) => return,
                Err(_) if left == Left::Unsettled => pool.breaks.note(),
                _ => {}
            }
            drop(check);
            // The server still counts the connection, so the permit and the seat do too.
            let closed = Instant::now();
            sleep(D::LINGER).await;
            if let Some(trace) = self
                .trace
                .filter(|_| self.permit.purpose != Purpose::Probes)
            {
                (self.permit.pursue)(pool, trace, closed).await;
            }
        });
    }
}

enum Cleaned<D: Driver> {
    /// `Ready` or `Broken`.
    Is(D::Session, Left),
    /// It was at rest, and is of no use.
    Closed,
    /// The server may still be working for it.
    Dropped,
}

async fn clean<D: Driver>(
    driver: &D,
    finishing: impl Future<Output = Option<(D::Session, Left)>>,
) -> Cleaned<D> {
    let mut session = match finishing.await {
        None | Some((_, Left::Spoiled)) => return Cleaned::Dropped,
        Some((session, Left::Broken)) => return Cleaned::Is(session, Left::Broken),
        Some((session, Left::Ready)) if !D::is_tainted(&session) => {
            return Cleaned::Is(session, Left::Ready);
        }
        Some((session, _)) => session,
    };
    match driver.settle(&mut session).await {
        Ok(true) if !D::is_tainted(&session) => Cleaned::Is(session, Left::Ready),
        Ok(_) => {
            D::close(session).await;
            Cleaned::Closed
        }
        Err(error) if D::is_broken(&error) => Cleaned::Is(session, Left::Broken),
        Err(_) => Cleaned::Dropped,
    }
}
