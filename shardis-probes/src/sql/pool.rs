//! A node's connections.
//!
//! Written here because a general pool learns the state of a returned connection by asking the
//! server, or by making the next caller wait for it.

use std::sync::Arc;

use futures::future::join_all;
use shardis_core::LeaseRequest;
use sqlx::Error;

use super::{
    Budget, Connection, Driver, Held, PoolOptions, Purpose,
    shared::{Shared, close},
    supply,
};

/// The owner's handle. Dropping it ends the pool's tasks and closes its idle connections.
pub(crate) struct Pool<D: Driver>(Arc<Shared<D>>);

impl<D: Driver> Pool<D> {
    /// There is a budget for calls, and one for probes.
    pub(crate) fn new(
        driver: D,
        options: &PoolOptions<Connection<D>>,
        budgets: [Arc<Budget<D>>; 2],
    ) -> Self {
        let (size, lifetimes) = (options.size, options.lifetimes);
        Self(Arc::new(Shared::new(driver, size, lifetimes, budgets)))
    }

    pub(crate) fn driver(&self) -> &D {
        &self.0.driver
    }

    #[inline]
    pub(crate) fn lease(
        &self,
        purpose: Purpose,
        request: LeaseRequest,
    ) -> impl Future<Output = Result<Held<D>, Error>> {
        supply::lease(&self.0, purpose, request)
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

    /// Makes the next probe connect anew.
    #[cfg(feature = "postgres")]
    pub(crate) fn retire_probes(&self) {
        self.0.wing(Purpose::Probes).take_all();
    }

    pub(crate) async fn close(&self) {
        join_all(self.0.shut().into_iter().map(close)).await;
    }
}

impl<D: Driver> Drop for Pool<D> {
    fn drop(&mut self) {
        self.0.shut();
    }
}
