//! Handing out a node's connections.
//!
//! Written here because a general pool learns the state of a returned connection by asking the
//! server, or by making the next caller wait for it.

use std::sync::Arc;

use futures::future::join_all;
use shardis_core::LeaseRequest;
use sqlx::Error;
use tokio::{sync::oneshot, time::timeout};

use super::{
    Driver, Held,
    claim::Claim,
    shared::{Idle, Shared},
};

/// The owner's handle. Dropping it ends the pool's tasks and closes its idle connections.
pub(crate) struct Pool<D: Driver>(Arc<Shared<D>>);

impl<D: Driver> Pool<D> {
    pub(crate) fn new(driver: D, size: usize) -> Self {
        Self(Arc::new(Shared::new(driver, size)))
    }

    pub(crate) fn driver(&self) -> &D {
        &self.0.driver
    }

    pub(crate) async fn lease(&self, request: LeaseRequest) -> Result<Held<D>, Error> {
        let slot = Arc::clone(&self.0.slots).acquire_owned().await;
        let slot = slot.map_err(|_| Error::PoolClosed)?;
        let (idle, generation) = self.0.take_idle();
        let claim = Claim::new(Arc::clone(&self.0), slot, generation);
        match idle {
            Some(idle) if !D::doubts(idle.since.elapsed(), request) => {
                Ok(Held::new(claim, idle.session))
            }
            // Boxed, or every call's future would be as large as a TLS handshake.
            idle => Box::pin(self.check_or_open(claim, idle)).await,
        }
    }

    async fn check_or_open(
        &self,
        mut claim: Claim<D>,
        idle: Option<Idle<D>>,
    ) -> Result<Held<D>, Error> {
        if let Some(Idle { mut session, .. }) = idle {
            let check = timeout(claim.patience(), self.driver().check(&mut session));
            if check.await == Ok(true) {
                return Ok(Held::new(claim, session));
            }
            claim.start_afresh();
        }
        // On a task of its own, so that the pool fills even when every caller's deadline is
        // shorter than connecting takes, and such callers cannot flood the server with logins.
        let (caller, opened) = oneshot::channel();
        self.0.spawn(open_for(caller, Arc::clone(&self.0), claim));
        opened.await.unwrap_or(Err(Error::PoolClosed))
    }

    /// Whether a connection has broken since then. One that its lease could not follow is being
    /// checked, and this waits for that.
    #[cfg(feature = "postgres")]
    pub(crate) async fn has_broken_since(&self, since: tokio::time::Instant) -> bool {
        if !self.0.breaks.any_since(since) {
            self.0.checks.ended().await;
        }
        self.0.breaks.any_since(since)
    }

    /// Closes the idle connections, and those now in use when they come back.
    pub(crate) fn retire(&self) {
        self.0.retire(self.0.generation());
    }

    pub(crate) async fn close(&self) {
        join_all(self.0.shut().into_iter().map(|idle| D::close(idle.session))).await;
    }
}

impl<D: Driver> Drop for Pool<D> {
    fn drop(&mut self) {
        self.0.shut();
    }
}

async fn open_for<D: Driver>(
    mut caller: oneshot::Sender<Result<Held<D>, Error>>,
    pool: Arc<Shared<D>>,
    mut claim: Claim<D>,
) {
    let mut opening = std::pin::pin!(pool.driver.open());
    let opened = tokio::select! {
        opened = &mut opening => opened,
        () = caller.closed() => {
            claim.step_aside();
            opening.await
        }
    };
    // If the caller has left, the lease is dropped here and its connection joins the idle ones.
    let _ = caller.send(opened.map(|session| Held::new(claim, session)));
}
