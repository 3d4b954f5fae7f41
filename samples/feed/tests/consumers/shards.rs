//! Two shards with a writer each, and the checks of what consumers got against what was written.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::SeqCst};
use std::time::Duration;

use shardis::mongo::mongodb::Client;
use shardis::mongo::mongodb::bson::{Document, doc};
use shardis_harness::{MongoServer, MongoSet, eventually};
use tokio::task::JoinSet;

use crate::consumer::Consumer;

pub(crate) const IDS: [&str; 2] = ["a", "b"];
pub(crate) const FEED: &str = "test";
const COLLECTION: &str = "items";
/// Leaves the machine to the servers.
const PACE: Duration = Duration::from_millis(10);
/// How many writes show that a shard is being written, or read.
const SOME: i64 = 20;

pub(crate) struct Shards {
    writers: JoinSet<()>,
    /// For each shard, every key from 1 to this has been acknowledged by a majority.
    written: [Arc<AtomicI64>; 2],
    pub(crate) sets: [MongoSet; 2],
}

impl Shards {
    /// Shard `a` has so many members, and shard `b` has one.
    pub(crate) async fn start(members: usize) -> Self {
        let sets = tokio::join!(MongoSet::start(members), MongoSet::start(1));
        Self {
            writers: JoinSet::new(),
            written: Default::default(),
            sets: sets.into(),
        }
    }

    /// The arguments of a consumer of both shards, given its store's flag and URL.
    pub(crate) fn args(&self, (flag, url): (&str, &str), lease_ms: u32) -> Vec<String> {
        let shards = IDS.iter().zip(&self.sets);
        let shards = shards.map(|(id, set)| format!("--shard={id}={}", set.url()));
        let rest = [
            format!("--collection={COLLECTION}"),
            format!("--name={FEED}"),
            format!("--lease-ms={lease_ms}"),
            format!("{flag}={url}"),
        ];
        shards.chain(rest).collect()
    }

    /// Writes until the shards are dropped.
    pub(crate) fn start_writing(&mut self) {
        for (set, written) in self.sets.iter().zip(&self.written) {
            self.writers.spawn(write(set.url(), written.clone()));
        }
    }

    pub(crate) fn written(&self, shard: &str) -> i64 {
        self.written[IDS.iter().position(|id| *id == shard).unwrap()].load(SeqCst)
    }

    /// Waits until each shard has taken some more writes.
    pub(crate) async fn take_writes(&self) {
        for (shard, goal) in IDS.map(|shard| (shard, self.written(shard) + SOME)) {
            let what = format!("{shard} has taken {goal} writes");
            eventually(&what, async || self.written(shard) >= goal).await;
        }
    }

    /// Waits until `consumer` has printed, for each of `shards`, a write that is yet to be made.
    pub(crate) async fn flow_to(&self, consumer: &Consumer, shards: &[&str]) {
        let goals: Vec<_> = shards.iter().map(|id| self.written(id) + SOME).collect();
        for (shard, goal) in shards.iter().zip(goals) {
            let what = format!("the consumer has write {goal} of {shard}");
            eventually(&what, async || consumer.last_key(shard) >= goal).await;
        }
    }

    /// Waits until each consumer prints new writes of one shard, and gives those shards.
    pub(crate) async fn shared_by(&self, one: &Consumer, other: &Consumer) -> [&'static str; 2] {
        let mut shares = IDS;
        eventually("each consumer reads one shard", async || {
            let counts = || [one, other].map(|each| IDS.map(|shard| each.keys(shard).len()));
            let before = counts();
            self.take_writes().await;
            let after = counts();
            let reads = [0, 1].map(|each| [0, 1].map(|at| after[each][at] > before[each][at]));
            shares = if reads[0][0] { IDS } else { [IDS[1], IDS[0]] };
            matches!(
                reads,
                [[true, false], [false, true]] | [[false, true], [true, false]]
            )
        })
        .await;
        shares
    }

    /// Every write so far reaches one of `consumers`, and each of them prints a shard in order.
    pub(crate) async fn assert_none_lost(&self, consumers: &[&Consumer]) {
        for (shard, last) in IDS.map(|shard| (shard, self.written(shard))) {
            let has_it = async || consumers.iter().any(|one| one.last_key(shard) >= last);
            eventually(&format!("write {last} of {shard} has come"), has_it).await;
            let mut seen = BTreeSet::new();
            for keys in consumers.iter().map(|one| one.keys(shard)) {
                let back = keys.windows(2).find(|pair| pair[0] >= pair[1]);
                assert_eq!(back, None, "{shard} is out of order");
                seen.extend(keys);
            }
            let lost: Vec<_> = (1..=last).filter(|key| !seen.contains(key)).collect();
            assert!(lost.is_empty(), "{shard} lost {lost:?}");
        }
    }

    /// As [`assert_none_lost`](Self::assert_none_lost), and no write comes twice.
    pub(crate) async fn assert_each_once(&self, consumers: &[&Consumer]) {
        self.assert_none_lost(consumers).await;
        for shard in IDS {
            let mut seen = BTreeSet::new();
            let keys = consumers.iter().flat_map(|one| one.keys(shard));
            let twice: Vec<_> = keys.filter(|key| !seen.insert(*key)).collect();
            assert!(twice.is_empty(), "{shard} repeated {twice:?}");
        }
    }
}

/// Each key is tried until it is acknowledged, so the keys have no holes and are in the oplog's order.
async fn write(url: String, written: Arc<AtomicI64>) {
    // With frequent heartbeats the driver soon finds a new primary.
    let url = url + "&w=majority&heartbeatFrequencyMS=500";
    let client = Client::with_uri_str(url).await.unwrap();
    let items = client.database(MongoServer::DATABASE);
    let items = items.collection::<Document>(COLLECTION);
    loop {
        let key = written.load(SeqCst) + 1;
        // An upsert, because a try that failed may have been applied all the same.
        let insert = doc! { "$setOnInsert": { "note": "new" } };
        let upsert = items.update_one(doc! { "_id": key }, insert).upsert(true);
        if upsert.await.is_ok() {
            written.store(key, SeqCst);
        }
        tokio::time::sleep(PACE).await;
    }
}
