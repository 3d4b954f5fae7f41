//! Point reads and a top-20 on four MongoDB servers, through shardis and the bare driver.

use std::sync::Arc;

use futures::TryStreamExt;
use futures::future::{join_all, try_join_all};
use serde::{Deserialize, Serialize};
use shardis::Cluster;
use shardis::mongo::Mongo;
use shardis::mongo::mongodb::{Client, Collection, Database, IndexModel, bson::doc, error::Result};
use shardis_harness::MongoServer;

use crate::orders::{self, Key, Order, SHARDS, TOP, largest};
use crate::reads::{CASES, OF_BARE, Reader, Reads, Work};
use crate::runner::Comparison;

const ROWS_PER_SHARD: usize = 25_000;

pub(crate) async fn run() {
    let (servers, keys) = start(ROWS_PER_SHARD).await;
    for (work, clients) in CASES {
        let comparison = comparison(&servers, &keys, work, clients).await;
        comparison.run().await;
    }
}

pub(crate) async fn loader() {
    let (servers, keys) = start(ROWS_PER_SHARD).await;
    loads(&servers, &keys, 512).await.run().await;
}

async fn loads(servers: &[MongoServer], keys: &Arc<[Key]>, clients: usize) -> Comparison {
    let loader = cluster(servers).loader(
        |order: &Order| order.0,
        |db, ids| async move {
            let orders = collection(&db);
            let find = orders.find(doc! { "_id": { "$in": ids } });
            let cursor = find.batch_size(1000).await?;
            cursor.map_ok(Stored::into_order).try_collect().await
        },
    );
    let reads = Reads::new(Work::PointRead, keys.clone()).await;
    let bare = Bare(join_all(servers.iter().map(connect)).await);
    reads
        .comparison("MongoDB loader,", clients)
        .timing_calls()
        .with("loader", reads.checked_points(vec![loader; clients]).await)
        .with_goal("bare driver", reads.checked(vec![bare; clients]).await, 3.0)
}

/// Connects the contenders, and checks their rows.
async fn comparison(
    servers: &[MongoServer],
    keys: &Arc<[Key]>,
    work: Work,
    clients: usize,
) -> Comparison {
    let reads = Reads::new(work, keys.clone()).await;
    let shardis = reads.checked(vec![cluster(servers); clients]).await;
    let bare = Bare(join_all(servers.iter().map(connect)).await);
    let bare = reads.checked(vec![bare; clients]).await;
    reads
        .comparison("MongoDB", clients)
        .with("shardis", shardis)
        .with_goal("bare driver", bare, OF_BARE)
}

async fn start(rows_per_shard: usize) -> (Vec<MongoServer>, Arc<[Key]>) {
    let servers = join_all(SHARDS.map(|_| MongoServer::start())).await;
    let keys = orders::place(&cluster(&servers), rows_per_shard);
    for (shard, server) in servers.iter().enumerate() {
        let collection = collection(&connect(server).await);
        let owned = orders::ids_on(&keys, shard).into_iter().map(orders::order);
        let stored = owned.map(|(id, total, note)| Stored { id, total, note });
        let inserted = collection.insert_many(stored).await;
        inserted.expect("insert the orders");
        let index = IndexModel::builder().keys(doc! { "total": -1 }).build();
        collection.create_index(index).await.expect("an index");
    }
    (servers, keys)
}

fn cluster(servers: &[MongoServer]) -> Cluster<Mongo> {
    let node = |server: &MongoServer| Mongo::new(server.url()).expect("a valid URL");
    let builder = orders::builder(servers.iter().map(node));
    builder.build().expect("a valid cluster")
}

async fn connect(server: &MongoServer) -> Database {
    let client = Client::with_uri_str(server.url()).await.expect("a client");
    client.database(MongoServer::DATABASE)
}

#[derive(Serialize, Deserialize)]
struct Stored {
    #[serde(rename = "_id")]
    id: i64,
    total: i64,
    note: String,
}

impl Stored {
    fn into_order(self) -> Order {
        (self.id, self.total, self.note)
    }
}

fn collection(db: &Database) -> Collection<Stored> {
    db.collection("orders")
}

async fn point_read(db: &Database, id: i64) -> Result<Order> {
    let found = collection(db).find_one(doc! { "_id": id }).await?;
    Ok(found.expect("an order").into_order())
}

async fn top(db: &Database) -> Result<Vec<Order>> {
    let orders = collection(db);
    let find = orders.find(doc! {}).sort(doc! { "total": -1 });
    let cursor = find.limit(TOP as i64).await?;
    cursor.map_ok(Stored::into_order).try_collect().await
}

impl Reader for Cluster<Mongo> {
    async fn point_read(&mut self, Key { id, .. }: Key) -> Order {
        let read = self
            .key(&id)
            .read(|db| async move { point_read(&db, id).await });
        read.await.expect("a point read through shardis")
    }

    async fn top(&mut self) -> Vec<Order> {
        let read = self.all().rows(|db| async move { top(&db).await });
        let (orders, _) = read.await.expect("a fan-out through shardis").into_parts();
        largest(orders)
    }
}

/// A default `Client` for each shard, which all clients share.
#[derive(Clone)]
struct Bare(Vec<Database>);

impl Reader for Bare {
    async fn point_read(&mut self, Key { id, shard }: Key) -> Order {
        let read = point_read(&self.0[shard], id);
        read.await.expect("a bare point read")
    }

    async fn top(&mut self) -> Vec<Order> {
        let shards = try_join_all(self.0.iter().map(top)).await;
        largest(shards.expect("a bare fan-out").into_iter().flatten())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    #[ignore = "needs MongoDB"]
    async fn the_contenders_agree() {
        let (servers, keys) = start(500).await;
        comparison(&servers, &keys, Work::PointRead, 2).await;
        comparison(&servers, &keys, Work::Top, 2).await;
        loads(&servers, &keys, 2).await;
    }
}
