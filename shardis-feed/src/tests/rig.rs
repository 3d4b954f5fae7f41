//! A cluster of logs, its store, and shorthand for consuming from them.

use std::time::Duration;

use serde_json::Value;
use shardis_query::Cluster;
use tokio::time::{sleep, timeout};

use super::{log::Log, store::Line};
use crate::{
    CheckpointStore, Delivery, Event, Feed, FeedBuilder, FeedError, FeedOptions, MemoryStore,
    Start, StreamHealth, health::Counts,
};

pub(super) const NAME: &str = "cache";

pub(super) type Numbers = Feed<u32, Log>;

pub(super) struct Rig<const N: usize> {
    /// Of the shards `a`, `b` and so on.
    pub(super) logs: [Log; N],
    pub(super) cluster: Cluster<Log>,
    pub(super) store: MemoryStore,
}

impl<const N: usize> Rig<N> {
    pub(super) fn new() -> Self {
        let logs: [Log; N] = std::array::from_fn(|_| Log::new());
        let shards = ('a'..).zip(&logs);
        let builder = shards.fold(Cluster::builder("orders"), |builder, (id, log)| {
            builder.shard(id.to_string(), log.clone())
        });
        Self {
            cluster: builder.build().unwrap(),
            store: MemoryStore::new(),
            logs,
        }
    }

    pub(super) fn builder(&self) -> FeedBuilder<u32, Log> {
        Feed::builder(NAME, &self.cluster, self.store.clone())
    }

    pub(super) async fn start(&self) -> Numbers {
        self.start_with(FeedOptions::default()).await
    }

    pub(super) async fn start_with(&self, options: FeedOptions) -> Numbers {
        self.builder()
            .options(options)
            .start(Start::Now)
            .await
            .unwrap()
    }

    /// A feed, and its line to the store.
    pub(super) async fn start_on_line(&self) -> (Numbers, Line) {
        let line = Line::to(&self.store);
        let builder = Feed::builder(NAME, &self.cluster, line.clone());
        (builder.start(Start::Now).await.unwrap(), line)
    }

    pub(super) async fn record(&self, shard: &str) -> Value {
        let entry = self.store.load(NAME, &format!("shard/{shard}")).await;
        serde_json::from_str(entry.unwrap().unwrap().value()).unwrap()
    }

    /// How many entries of the shard's log its checkpoint has passed.
    pub(super) async fn saved(&self, shard: &str) -> u64 {
        let position = &self.record(shard).await["position"];
        match position["after"].as_str() {
            Some(token) => u64::from_str_radix(&token[..8], 16).unwrap(),
            None => position["at"]["increment"].as_u64().unwrap(),
        }
    }

    pub(super) async fn put(&self, shard: &str, record: &str) {
        let key = format!("shard/{shard}");
        let found = self.store.load(NAME, &key).await.unwrap();
        let saved = self
            .store
            .save(NAME, &key, record, found.map(|entry| entry.revision()));
        saved.await.unwrap().unwrap();
    }
}

pub(super) const fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

/// Waits just past that many seconds, so that all that was due by then has happened.
pub(super) async fn wait(seconds: u64) {
    sleep(secs(seconds) + Duration::from_millis(1)).await;
}

pub(super) async fn next(feed: &mut Numbers) -> Delivery<u32, Log> {
    let next = timeout(secs(3600), feed.recv()).await;
    next.expect("an event").expect("a running feed").unwrap()
}

pub(super) async fn error(feed: &mut Numbers) -> FeedError {
    let next = timeout(secs(3600), feed.recv()).await;
    next.expect("an error")
        .expect("a running feed")
        .err()
        .expect("an error")
}

pub(super) fn show(delivery: &Delivery<u32, Log>) -> String {
    let event = match delivery.event() {
        Event::Change(number) => number.to_string(),
        Event::Scanned(number) => format!("scanned {number}"),
        Event::Resync(notice) => format!("{:?}", notice.reason()),
        Event::RescanDone => "done".into(),
        Event::Undecodable(event) => format!("raw {}", String::from_utf8_lossy(event.bytes())),
    };
    format!("{} {event}", delivery.shard())
}

/// Acknowledges all that comes until the feed has been quiet for a minute.
pub(super) async fn drain(feed: &mut Numbers) -> Vec<String> {
    let mut all = Vec::new();
    while let Ok(Some(delivery)) = timeout(secs(60), feed.recv()).await {
        let delivery = delivery.unwrap();
        all.push(show(&delivery));
        delivery.ack();
    }
    all
}

pub(super) fn stream(feed: &Numbers, shard: &str) -> StreamHealth {
    feed.health().stream(shard).unwrap().clone()
}

/// Those of shard `a`.
pub(super) fn counts(feed: &Numbers) -> Counts {
    feed.handle().0.lanes()[0].read(|state| state.vitals.counts)
}

/// The shards that the instance reads, as one word.
pub(super) fn held(feed: &Numbers) -> String {
    let health = feed.health();
    let read = health.streams().iter().filter(|one| one.status().is_some());
    read.map(|one| one.shard().as_str()).collect()
}
