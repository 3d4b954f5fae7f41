//! One instance's way to a shared store, which can be broken.

use std::{future::pending, sync::Arc};

use async_trait::async_trait;
use parking_lot::Mutex;

use crate::{CheckpointStore, MemoryStore, StoreEntry, StoreError, StoreRevision};

#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(super) enum Way {
    #[default]
    Open,
    Refusing,
    Hanging,
    /// Changes are applied, and their answers lost.
    LosingReplies,
    Panicking,
}

#[derive(Clone)]
pub(super) struct Line {
    store: MemoryStore,
    way: Arc<Mutex<Way>>,
}

impl Line {
    pub(super) fn to(store: &MemoryStore) -> Self {
        Self {
            store: store.clone(),
            way: Arc::default(),
        }
    }

    pub(super) fn set(&self, way: Way) {
        *self.way.lock() = way;
    }

    async fn pass<T>(
        &self,
        is_change: bool,
        call: impl Future<Output = Result<T, StoreError>>,
    ) -> Result<T, StoreError> {
        // A real store's answer is never there at once.
        tokio::task::yield_now().await;
        let way = *self.way.lock();
        match way {
            Way::Refusing => Err(StoreError::new("connection refused")),
            Way::Hanging => pending().await,
            Way::Panicking => panic!("the store is broken"),
            Way::LosingReplies if is_change => call.await.and(Err(StoreError::new("reset"))),
            Way::Open | Way::LosingReplies => call.await,
        }
    }
}

#[async_trait]
impl CheckpointStore for Line {
    async fn save(
        &self,
        feed: &str,
        key: &str,
        value: &str,
        expected: Option<StoreRevision>,
    ) -> Result<Option<StoreRevision>, StoreError> {
        self.pass(true, self.store.save(feed, key, value, expected))
            .await
    }

    async fn load(&self, feed: &str, key: &str) -> Result<Option<StoreEntry>, StoreError> {
        self.pass(false, self.store.load(feed, key)).await
    }

    async fn list(&self, feed: &str) -> Result<Vec<StoreEntry>, StoreError> {
        self.pass(false, self.store.list(feed)).await
    }

    async fn delete(
        &self,
        feed: &str,
        key: &str,
        expected: StoreRevision,
    ) -> Result<bool, StoreError> {
        self.pass(true, self.store.delete(feed, key, expected))
            .await
    }
}
