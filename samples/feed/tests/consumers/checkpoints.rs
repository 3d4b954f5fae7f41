//! Watching a shard's checkpoint from outside, as an operator could.

use shardis::feed::{CheckpointStore, EtcdStore};
use shardis_harness::{EtcdServer, eventually};

use crate::shards::FEED;

/// A stored token is a BSON document in hexadecimal. Its lengths and its field's name come before
/// the part that sorts as the shard's history does.
const HEADER: usize = 2 * (4 + "\x02_data\0".len() + 4);

/// Fails the test if it ever finds the checkpoint behind where it found it before.
pub(crate) struct Checkpoint {
    store: EtcdStore,
    key: String,
    latest: String,
}

impl Checkpoint {
    pub(crate) fn of(shard: &str, etcd: &EtcdServer) -> Self {
        Self {
            store: EtcdStore::new([etcd.url()]).unwrap(),
            key: format!("shard/{shard}"),
            latest: String::new(),
        }
    }

    /// Waits until it has moved on from where it is now.
    pub(crate) async fn advances(&mut self) {
        self.look().await;
        eventually("the checkpoint advances", async || self.look().await).await;
    }

    /// Keeps looking at it while `work` runs.
    pub(crate) async fn watch_during<T>(&mut self, work: impl Future<Output = T>) -> T {
        let watch = async {
            loop {
                self.advances().await;
            }
        };
        tokio::select! {
            done = work => done,
            never = watch => never,
        }
    }

    /// Says whether it has moved.
    async fn look(&mut self) -> bool {
        let entry = self.store.load(FEED, &self.key).await.unwrap().unwrap();
        // Before its first token a record holds a time, which counts as the earliest place.
        let token = entry.value().split_once(r#""after":""#);
        let place = token.map_or("", |(_, rest)| &rest[HEADER..rest.find('"').unwrap()]);
        let before = std::mem::replace(&mut self.latest, place.to_owned());
        assert!(*place >= *before, "it went back from {before} to {place}");
        *place > *before
    }
}
