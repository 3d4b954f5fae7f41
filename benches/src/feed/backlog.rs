//! Two replica sets, and the changes that wait in them.

use std::time::SystemTime;

use futures::future::join_all;
use serde::{Deserialize, Serialize};
use shardis::Cluster;
use shardis::mongo::Mongo;
use shardis::mongo::mongodb::{Client, Collection, bson::doc};
use shardis_harness::{MongoServer, MongoSet};

pub(super) const COLLECTION: &str = "orders";
/// Far more than any backlog here takes, in MB.
const OPLOG: f64 = 2000.0;
const PER_INSERT: usize = 5000;

#[derive(Serialize, Deserialize)]
pub(super) struct Order {
    #[serde(rename = "_id")]
    pub(super) id: i64,
    user: i64,
    paid: bool,
    note: String,
}

/// The inserts of the orders from 1 to `len`, spread evenly over the shards.
pub(super) struct Backlog {
    pub(super) clients: Vec<Client>,
    sets: [MongoSet; 2],
    /// No later than the first insert.
    pub(super) since: SystemTime,
    pub(super) len: i64,
}

impl Backlog {
    pub(super) async fn empty() -> Self {
        let sets: [_; 2] = tokio::join!(MongoSet::start(1), MongoSet::start(1)).into();
        let mut clients = Vec::new();
        for set in &sets {
            let resize = doc! { "replSetResizeOplog": 1, "size": OPLOG };
            set.members()[0].admin(resize).await;
            // A change stream shows only what a majority has.
            let client = Client::with_uri_str(set.url() + "&w=majority").await;
            clients.push(client.expect("a client"));
        }
        Self {
            clients,
            sets,
            since: SystemTime::now(),
            len: 0,
        }
    }

    pub(super) async fn grow_to(&mut self, len: i64) {
        let (first, shards) = (self.len + 1, self.clients.len());
        let fill = async |(orders, offset): (Collection<Order>, i64)| {
            let ids: Vec<_> = (first + offset..=len).step_by(shards).collect();
            for ids in ids.chunks(PER_INSERT) {
                let inserted = orders.insert_many(ids.iter().copied().map(order)).await;
                inserted.expect("insert orders");
            }
        };
        join_all(self.collections().zip(0..).map(fill)).await;
        self.len = len;
    }

    pub(super) fn collections(&self) -> impl Iterator<Item = Collection<Order>> {
        let database = |client: &Client| client.database(MongoServer::DATABASE);
        let databases = self.clients.iter().map(database);
        databases.map(|database| database.collection(COLLECTION))
    }

    pub(super) fn urls(&self) -> Vec<String> {
        self.sets.iter().map(MongoSet::url).collect()
    }
}

pub(super) fn cluster(urls: &[String]) -> Cluster<Mongo> {
    let mut cluster = Cluster::builder("orders");
    for (index, url) in urls.iter().enumerate() {
        cluster = cluster.shard(index.to_string(), Mongo::new(url).expect("a node"));
    }
    cluster.build().expect("a cluster")
}

fn order(id: i64) -> Order {
    Order {
        id,
        user: id % 1000,
        paid: id % 3 == 0,
        note: "a note of thirty-two characters.".to_owned(),
    }
}
