//! A cluster of one-member sets, and a feed's events as short lines.

use std::time::Duration;

use shardis::{
    Cluster,
    feed::{
        CheckpointStore, Delivery, Event, Feed, FeedBuilder, FeedOptions, MemoryStore, Start,
        StreamHealth,
    },
    mongo::{
        Mongo,
        mongodb::{
            Collection, Database,
            bson::{Bson, Document, doc},
            change_stream::event::ChangeStreamEvent,
        },
    },
};
use shardis_harness::{MongoServer, MongoSet};

use crate::support::*;

pub(super) struct Rig {
    pub(super) cluster: Cluster<Mongo>,
    pub(super) store: MemoryStore,
    pub(super) sets: Vec<MongoSet>,
}

impl Rig {
    pub(super) async fn start(shards: usize) -> Self {
        let sets =
            futures::future::join_all((0..shards).map(|_| MongoSet::start_forgetful(1))).await;
        Self {
            cluster: probed(sets.iter().map(|set| node(set.url()))).await,
            store: MemoryStore::new(),
            sets,
        }
    }

    pub(super) fn server(&self, shard: usize) -> &MongoServer {
        &self.sets[shard].members()[0]
    }

    pub(super) fn db(&self, shard: usize) -> Database {
        self.server(shard).client().database(MongoServer::DATABASE)
    }

    /// The collection that [`feed`](Self::feed) follows, on the first shard.
    pub(super) fn items(&self) -> Collection<Document> {
        self.db(0).collection("items")
    }

    pub(super) async fn insert(&self, id: impl Into<Bson>) {
        self.insert_into(0, "items", id).await;
    }

    pub(super) async fn insert_into(&self, shard: usize, collection: &str, id: impl Into<Bson>) {
        let collection = self.db(shard).collection(collection);
        collection
            .insert_one(doc! { "_id": id.into() })
            .await
            .unwrap();
    }

    pub(super) fn database_feed<T>(&self, name: &str) -> FeedBuilder<T> {
        Feed::builder(name, &self.cluster, self.store.clone()).options(quick())
    }

    pub(super) fn feed(&self, name: &str) -> FeedBuilder<Document> {
        self.database_feed(name).collection("items")
    }

    /// The position in the first shard's checkpoint.
    pub(super) async fn position(&self, feed: &str) -> serde_json::Value {
        let entry = self.store.load(feed, "shard/a").await.unwrap().unwrap();
        serde_json::from_str::<serde_json::Value>(entry.value()).unwrap()["position"].take()
    }
}

pub(super) fn node(url: impl AsRef<str>) -> Mongo {
    Mongo::new(url).unwrap().degraded_after(NEVER)
}

/// With no retry in a test's lifetime, so that none can hide a failure.
pub(super) fn quick() -> FeedOptions {
    FeedOptions::default()
        .checkpoint_interval(Duration::from_millis(50))
        .retry_delay(NEVER)
        .max_retry_delay(NEVER)
}

pub(super) async fn start<T>(feed: FeedBuilder<T>) -> Feed<T> {
    feed.start(Start::Now).await.unwrap()
}

pub(super) fn only_inserts() -> [Document; 1] {
    [doc! { "$match": { "operationType": "insert" } }]
}

pub(super) fn stream<T>(feed: &Feed<T>) -> StreamHealth {
    feed.health().stream("a").unwrap().clone()
}

pub(super) async fn next<T: serde::de::DeserializeOwned>(feed: &mut Feed<T>) -> Delivery<T> {
    match tokio::time::timeout(DEADLINE / 2, feed.recv()).await {
        Ok(delivery) => delivery.unwrap().unwrap(),
        Err(_) => panic!("no event came: {:?}", feed.health()),
    }
}

/// Acknowledges the next event, which must be a change.
pub(super) async fn change<T: serde::de::DeserializeOwned>(
    feed: &mut Feed<T>,
) -> ChangeStreamEvent<T> {
    let (event, ack) = next(feed).await.into_parts();
    ack.ack();
    match event {
        Event::Change(change) => change,
        other => panic!("{} is no change", line(&other)),
    }
}

/// Acknowledges the next events, which must have these [`line`]s.
pub(super) async fn expect(feed: &mut Feed<Document>, lines: &[&str]) {
    for (place, expected) in lines.iter().enumerate() {
        let delivery = next(feed).await;
        assert_eq!(line(delivery.event()), *expected, "at {place} of {lines:?}");
        delivery.ack();
    }
}

pub(super) fn line<T>(event: &Event<T>) -> String {
    match event {
        Event::Change(change) => match id(change) {
            Some(id) => format!("{:?} {id}", change.operation_type),
            None => format!("{:?}", change.operation_type),
        },
        Event::Scanned(found) => format!("Scanned {}", id(found).unwrap()),
        Event::Resync(notice) => format!("{:?}", notice.reason()),
        Event::Undecodable(event) => format!("{event:?}"),
        Event::RescanDone => "RescanDone".into(),
        _ => panic!("an unknown kind of event"),
    }
}

pub(super) fn id<T>(change: &ChangeStreamEvent<T>) -> Option<&Bson> {
    change.document_key.as_ref()?.get("_id")
}

/// Shuts down a feed that should have had no failure.
pub(super) async fn finish<T>(feed: Feed<T>) {
    for stream in feed.health().streams() {
        assert_eq!(stream.last_error(), None);
    }
    feed.shutdown().await.unwrap();
}
