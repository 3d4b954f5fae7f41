//! A store that lasts as long as the process.

use std::{collections::HashMap, sync::Arc};

use async_trait::async_trait;
use parking_lot::Mutex;

use super::{CheckpointStore, StoreEntry, StoreError, StoreRevision};

/// Checkpoints in memory: for tests, and for a feed whose consumer's state is in memory too.
/// Clones share their entries.
///
/// ```no_run
/// # mod shardis { pub use {shardis_feed as feed, shardis_probes::mongo, shardis_query::*}; }
/// use shardis::feed::{Feed, MemoryStore};
/// use shardis::{Cluster, mongo::{Mongo, mongodb::bson::Document}};
///
/// # fn example(cluster: Cluster<Mongo>) {
/// let builder = Feed::<Document>::builder("cache", &cluster, MemoryStore::new());
/// # }
/// ```
#[derive(Debug, Clone, Default)]
pub struct MemoryStore(Arc<Mutex<Feeds>>);

#[derive(Debug, Default)]
struct Feeds {
    entries: HashMap<String, HashMap<String, StoreEntry>>,
    saves: u64,
}

impl MemoryStore {
    /// An empty store.
    pub fn new() -> Self {
        Self::default()
    }
}

#[async_trait]
impl CheckpointStore for MemoryStore {
    async fn save(
        &self,
        feed: &str,
        key: &str,
        value: &str,
        expected: Option<StoreRevision>,
    ) -> Result<Option<StoreRevision>, StoreError> {
        let mut feeds = self.0.lock();
        feeds.saves += 1;
        let revision = StoreRevision::new(feeds.saves);
        let entries = feeds.entries.entry(feed.to_owned()).or_default();
        if entries.get(key).map(StoreEntry::revision) != expected {
            return Ok(None);
        }
        entries.insert(key.to_owned(), StoreEntry::new(key, value, revision));
        Ok(Some(revision))
    }

    async fn load(&self, feed: &str, key: &str) -> Result<Option<StoreEntry>, StoreError> {
        let feeds = self.0.lock();
        Ok(feeds
            .entries
            .get(feed)
            .and_then(|all| all.get(key))
            .cloned())
    }

    async fn list(&self, feed: &str) -> Result<Vec<StoreEntry>, StoreError> {
        let feeds = self.0.lock();
        let entries = feeds.entries.get(feed).into_iter();
        Ok(entries.flat_map(HashMap::values).cloned().collect())
    }

    async fn delete(
        &self,
        feed: &str,
        key: &str,
        expected: StoreRevision,
    ) -> Result<bool, StoreError> {
        let mut feeds = self.0.lock();
        let Some(entries) = feeds.entries.get_mut(feed) else {
            return Ok(false);
        };
        let as_expected = entries.get(key).map(StoreEntry::revision) == Some(expected);
        Ok(as_expected && entries.remove(key).is_some())
    }
}
