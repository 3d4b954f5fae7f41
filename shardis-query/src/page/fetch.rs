//! A shard's leg of a page: one read, or more if it has rows to pass over.

use std::cmp::Ordering;

use parking_lot::Mutex;
use shardis_core::Backend;
use tokio::time::Instant;

use super::batch::{Batch, Order};
use crate::{
    Error,
    exec::{Choice, Leg, Outcome, Reading, Tried, Work, choose},
};

/// Fills one shard's batch.
pub(crate) struct Fetch<'a, K, T, F, O> {
    pub(crate) batch: Batch<K, T>,
    pub(crate) query: &'a F,
    /// Locked only because the caller's closures need not be `Sync`. The legs share one task.
    pub(crate) order: &'a Mutex<O>,
}

impl<B, K, T, F, Fut, C, G> Work<B> for Fetch<'_, K, T, F, Order<C, G>>
where
    B: Backend,
    K: Clone + Send + Sync,
    T: Send,
    F: Fn(B::Lease, Option<K>, usize) -> Fut + Send + Sync,
    Fut: Future<Output = Result<Vec<T>, B::Error>> + Send,
    C: Fn(&K, &K) -> Ordering + Send,
    G: Fn(&T) -> K + Send,
{
    /// Rows that cannot be paged fail the call, and are no fault of the node.
    type Value = Result<Batch<K, T>, Error>;

    async fn run(self, leg: Leg<'_, B>, choice: Choice<'_, B>) -> Outcome<Self::Value, B> {
        let (mut batch, query, mut choice) = (self.batch, self.query, choice);
        let (call, shard) = (leg.call, leg.shard);
        loop {
            let (after, count) = batch.question();
            let read = Reading(move |lease| query(lease, after.clone(), count));
            let (rows, mut attempt) = read.run(leg, choice).await?;
            let again = batch.receive(rows, &shard.id, &self.order.lock(), call.options.max_rows);
            if !matches!(again, Ok(true)) {
                return Ok((again.map(|_| batch), attempt));
            }
            // The next read may need this one's slot, or the end of its trial.
            attempt.succeeded(Instant::now());
            drop(attempt);
            choice = choose(leg, Tried::default())?;
        }
    }
}
