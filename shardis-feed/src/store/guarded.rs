//! A feed's use of its store: bounded in time, timed, and remembered when it fails.

use std::{
    panic::AssertUnwindSafe,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use futures::FutureExt;
use opentelemetry::{KeyValue, metrics::Histogram};
use parking_lot::Mutex;
use shardis_core::time::{Human, in_millis};
use tokio::time::{Instant, timeout};

use super::{CheckpointStore, StoreEntry, StoreError, StoreRevision};

/// Kept apart, since a store that is full or has lost its quorum may still be read.
#[derive(Clone, Copy)]
enum Access {
    Write,
    Read,
}

pub(crate) struct Guarded {
    store: Arc<dyn CheckpointStore>,
    feed: String,
    timeout: Duration,
    /// For each kind of access that is failing: the latest error, and the time of the first.
    failing: Mutex<[Option<(StoreError, Instant)>; 2]>,
    latency: Mutex<Vec<(Histogram<f64>, [KeyValue; 2])>>,
    pub(crate) checkpoints: AtomicU64,
    pub(crate) errors: AtomicU64,
}

impl Guarded {
    pub(crate) fn new(store: Arc<dyn CheckpointStore>, feed: String, timeout: Duration) -> Self {
        Self {
            store,
            feed,
            timeout,
            failing: Mutex::default(),
            latency: Mutex::default(),
            checkpoints: AtomicU64::new(0),
            errors: AtomicU64::new(0),
        }
    }

    pub(crate) fn time_checkpoints(&self, histogram: Histogram<f64>, labels: [KeyValue; 2]) {
        self.latency.lock().push((histogram, labels));
    }

    /// Why the store is failing, and since when.
    pub(crate) fn trouble(&self) -> Option<(StoreError, Instant)> {
        let failing = self.failing.lock();
        failing.iter().flatten().min_by_key(|one| one.1).cloned()
    }

    /// As [`save`](Self::save), and counted as a checkpoint.
    pub(crate) async fn checkpoint(
        &self,
        key: &str,
        value: &str,
        expected: Option<StoreRevision>,
    ) -> Result<Option<StoreRevision>, StoreError> {
        let started = Instant::now();
        let saved = self.save(key, value, expected).await?;
        if saved.is_some() {
            self.checkpoints.fetch_add(1, Relaxed);
            for (histogram, labels) in &*self.latency.lock() {
                histogram.record(in_millis(&started.elapsed()), labels);
            }
        }
        Ok(saved)
    }

    pub(crate) async fn save(
        &self,
        key: &str,
        value: &str,
        expected: Option<StoreRevision>,
    ) -> Result<Option<StoreRevision>, StoreError> {
        let call = self.store.save(&self.feed, key, value, expected);
        self.guard(Access::Write, call).await
    }

    pub(crate) async fn load(&self, key: &str) -> Result<Option<StoreEntry>, StoreError> {
        self.guard(Access::Read, self.store.load(&self.feed, key))
            .await
    }

    pub(crate) async fn list(&self) -> Result<Vec<StoreEntry>, StoreError> {
        self.guard(Access::Read, self.store.list(&self.feed)).await
    }

    pub(crate) async fn delete(
        &self,
        key: &str,
        expected: StoreRevision,
    ) -> Result<bool, StoreError> {
        let call = self.store.delete(&self.feed, key, expected);
        self.guard(Access::Write, call).await
    }

    async fn guard<T>(
        &self,
        access: Access,
        call: impl Future<Output = Result<T, StoreError>>,
    ) -> Result<T, StoreError> {
        // A panic in a user's store would end the task that keeps a lease, and tell nobody.
        let result = match timeout(self.timeout, AssertUnwindSafe(call).catch_unwind()).await {
            Ok(Ok(result)) => result,
            Ok(Err(_)) => Err(StoreError::new("the store panicked")),
            Err(_) => Err(StoreError::new(format!(
                "timed out after {}",
                Human(self.timeout)
            ))),
        };
        self.note(access, result.as_ref().err());
        result
    }

    fn note(&self, access: Access, error: Option<&StoreError>) {
        self.errors.fetch_add(u64::from(error.is_some()), Relaxed);
        let mut failing = self.failing.lock();
        let was_failing = failing.iter().any(Option::is_some);
        let slot = &mut failing[access as usize];
        let since = slot.as_ref().map_or_else(Instant::now, |earlier| earlier.1);
        *slot = error.map(|error| (error.clone(), since));
        let is_mended = was_failing && failing.iter().all(Option::is_none);
        drop(failing);

        let feed = &self.feed;
        if let Some(error) = error.filter(|_| !was_failing) {
            tracing::warn!(target: "shardis::feed", feed, "{feed}: the checkpoint store fails: {error}");
        } else if is_mended {
            tracing::info!(target: "shardis::feed", feed, "{feed}: the checkpoint store is back");
        }
    }
}
