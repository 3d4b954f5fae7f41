//! Replica sets, whose elections a test can hold at will.

use mongodb::bson::{Document, doc};

use super::{MongoBuilder, MongoServer};
use crate::eventually;

/// Longer than any test, in seconds.
const FOR_GOOD: i32 = 3600;

/// A new, empty replica set that asks for no password.
#[derive(Debug)]
pub struct MongoSet {
    members: Vec<MongoServer>,
}

impl MongoSet {
    /// The name of every set.
    pub const NAME: &str = "shard";

    /// Starts a set of `size` members, and waits until the first is primary and the rest follow it.
    pub async fn start(size: usize) -> Self {
        Self::start_named(Self::NAME, size, MongoServer::builder()).await
    }

    /// As [`start`](Self::start), for a test that will [`roll_oplog`](Self::roll_oplog).
    pub async fn start_forgetful(size: usize) -> Self {
        Self::start_named(Self::NAME, size, MongoServer::builder().forgetful()).await
    }

    pub(super) async fn start_named(name: &str, size: usize, builder: MongoBuilder) -> Self {
        let start = |_| tokio::spawn(builder.clone().member_of(name).start());
        let starting: Vec<_> = (0..size).map(start).collect();
        let mut members = Vec::new();
        for member in starting {
            members.push(member.await.expect("start a member"));
        }
        let set = Self { members };

        let hosts = set.hosts().into_iter().zip(0..);
        let hosts = hosts.map(|(host, id)| doc! { "_id": id, "host": host });
        let config = doc! {
            "_id": name,
            "members": hosts.collect::<Vec<Document>>(),
            // The election timeout stays at 10 s: a shorter one deposes primaries on a busy machine.
            "settings": { "heartbeatIntervalMillis": 200 },
        };
        let initiate = doc! { "replSetInitiate": config };
        set.members[0].admin(initiate).await;
        set.elect(0).await;
        for member in &set.members[1..] {
            eventually("a member follows", async || says(member, "secondary").await).await;
        }
        set
    }

    /// The members, each of which can be broken and mended.
    pub fn members(&self) -> &[MongoServer] {
        &self.members
    }

    /// The URL of the whole set, with a query string.
    pub fn url(&self) -> String {
        let (hosts, database) = (self.hosts().join(","), MongoServer::DATABASE);
        format!("mongodb://{hosts}/{database}?replicaSet={}", Self::NAME)
    }

    /// The index of the member that is primary, if any is.
    pub async fn primary(&self) -> Option<usize> {
        for (index, member) in self.running() {
            if says(member, "isWritablePrimary").await {
                return Some(index);
            }
        }
        None
    }

    /// Makes the primary step down, and keeps the set without one until [`elect`](Self::elect).
    pub async fn step_down(&self) {
        let primary = self.primary().await.expect("the set has no primary");
        for (_, member) in self.running().filter(|(index, _)| *index != primary) {
            member.admin(doc! { "replSetFreeze": FOR_GOOD }).await;
        }
        let step_down = doc! { "replSetStepDown": FOR_GOOD, "force": true };
        self.members[primary].admin(step_down).await;
    }

    /// Has the member at `index` win an election, and waits until it takes writes.
    pub async fn elect(&self, index: usize) {
        let member = &self.members[index];
        eventually("the member is elected", async || {
            // Both fail while the member is not yet fit to stand, or has won already.
            let _ = member.try_admin(doc! { "replSetFreeze": 0 }).await;
            let _ = member.try_admin(doc! { "replSetStepUp": 1 }).await;
            says(member, "isWritablePrimary").await
        })
        .await;
        for (_, other) in self.running().filter(|(other, _)| *other != index) {
            // This fails only on a member that is still starting, and so was never frozen.
            let _ = other.try_admin(doc! { "replSetFreeze": 0 }).await;
        }
    }

    /// Writes to a database of its own until the primary's oplog has lost all that it holds now.
    /// The set must be [forgetful](Self::start_forgetful).
    pub async fn roll_oplog(&self) {
        let primary = &self.members[self.primary().await.expect("the set has no primary")];
        let oplog = primary.client().database("local").collection("oplog.rs");
        let end = async |direction: i32| {
            let entry = oplog.find_one(doc! {}).sort(doc! { "$natural": direction });
            let entry: Document = entry.projection(doc! { "ts": 1 }).await.ok()??;
            entry.get_timestamp("ts").ok()
        };
        let newest = end(-1).await.expect("read the oplog");
        let ballast = primary
            .client()
            .database("ballast")
            .collection::<Document>("ballast");
        let megabyte = doc! { "text": "x".repeat(1 << 20) };
        eventually("the oplog has rolled over", async || {
            let written = ballast.insert_one(&megabyte).await;
            written.expect("write ballast");
            end(1).await.is_some_and(|oldest| oldest > newest)
        })
        .await;
    }

    fn hosts(&self) -> Vec<String> {
        let host = |member: &MongoServer| format!("127.0.0.1:{}", member.port());
        self.members.iter().map(host).collect()
    }

    fn running(&self) -> impl Iterator<Item = (usize, &MongoServer)> {
        let members = self.members.iter().enumerate();
        members.filter(|(_, member)| member.pid().is_some())
    }
}

async fn says(member: &MongoServer, flag: &str) -> bool {
    let reply = member.try_admin(doc! { "hello": 1 }).await;
    reply.is_ok_and(|reply| reply.get_bool(flag).unwrap_or(false))
}
