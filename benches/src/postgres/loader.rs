//! Point reads through a loader, beside plain ones and a pipelined driver.

use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use shardis::postgres::{Postgres, sqlx};
use shardis::{Cluster, Loader};
use tokio_postgres::{Client, NoTls, Statement};

use super::contenders::{Bare, POINT_SQL};
use super::shards::{Shards, cluster};
use crate::delay;
use crate::orders::{Key, Order};
use crate::reads::{OF_BARE, PointReader, Reads, Work};
use crate::runner::Comparison;

/// The planner cannot see into the subquery, and so keeps one plan for arrays of every length.
const BATCH_SQL: &str = "select id, total, note from orders where id = any((select $1)::int8[])";
const REPLANNED_SQL: &str = "select id, total, note from orders where id = any($1)";
const CLIENTS: [usize; 4] = [1, 8, 64, 512];

pub(crate) async fn near() {
    let shards = Shards::start(super::ROWS_PER_SHARD).await;
    let urls = shards.urls();
    for clients in CLIENTS {
        let comparison = comparison("Postgres loader,", &shards, &urls, clients);
        comparison.await.run().await;
    }
}

/// With 1 ms added to each round trip, and the plain path too.
pub(crate) async fn distant() {
    let shards = Shards::start(super::ROWS_PER_SHARD).await;
    let urls = Vec::from_iter(shards.servers().iter().map(|server| {
        let (own, delay) = (server.port(), Duration::from_millis(1));
        let delayed = delay::port_to(own, delay);
        server
            .url()
            .replace(&format!(":{own}/"), &format!(":{delayed}/"))
    }));
    assert_ne!(urls, shards.urls());
    for clients in CLIENTS {
        let comparison = comparison("Postgres 1 ms away, loader,", &shards, &urls, clients);
        comparison.await.run().await;
    }
    for work in [Work::PointRead, Work::Top] {
        let reads = Reads::new(work, shards.keys()).await;
        let bare = join_all((0..8).map(|_| Bare::connect(&urls))).await;
        let comparison = reads
            .comparison("Postgres 1 ms away,", 8)
            .with("shardis", reads.checked(vec![cluster(&urls); 8]).await)
            .with_goal("bare PgConnection", reads.checked(bare).await, OF_BARE);
        comparison.run().await;
    }
}

async fn comparison(title: &str, shards: &Shards, urls: &[String], clients: usize) -> Comparison {
    let reads = Reads::new(Work::PointRead, shards.keys()).await;
    let loaders = |sql| reads.checked_points(vec![loader_of(&cluster(urls), sql); clients]);
    let comparison = reads.comparison(title, clients).timing_calls();
    let comparison = comparison.with("loader", loaders(BATCH_SQL).await);
    let comparison = match clients {
        1 => {
            let same = reads.checked_points(vec![SameQuery(cluster(urls))]).await;
            comparison.with_goal("key, same query", same, 0.9)
        }
        2..=8 => {
            let plain = reads.checked(vec![cluster(urls); clients]).await;
            comparison.with_goal("key, id = $1", plain, 1.0)
        }
        _ => {
            let pipelined = vec![Pipelined::connect(urls).await; clients];
            let goal = if clients <= 64 { 1.3 } else { 3.0 };
            comparison.with_goal(
                "tokio-postgres",
                reads.checked_points(pipelined).await,
                goal,
            )
        }
    };
    comparison.with("loader, any($1)", loaders(REPLANNED_SQL).await)
}

pub(super) fn loader(cluster: &Cluster<Postgres>) -> Loader<i64, Order> {
    loader_of(cluster, BATCH_SQL)
}

fn loader_of(cluster: &Cluster<Postgres>, sql: &'static str) -> Loader<i64, Order> {
    cluster.loader(
        |order: &Order| order.0,
        move |db, ids| sqlx::query_as(sql).bind(ids).fetch_all(db),
    )
}

/// The loader's query, with no loader.
struct SameQuery(Cluster<Postgres>);

impl PointReader for SameQuery {
    async fn point_read(&mut self, Key { id, .. }: Key) -> Order {
        let read = self
            .0
            .key(&id)
            .read(|db| sqlx::query_as(BATCH_SQL).bind(vec![id]).fetch_all(db));
        read.await.expect("a point read").pop().expect("an order")
    }
}

/// One connection to each shard, which all clients share without waiting for each other's replies.
#[derive(Clone)]
struct Pipelined(Arc<[(Client, Statement)]>);

impl Pipelined {
    async fn connect(urls: &[String]) -> Self {
        let connect = async |url: &String| {
            let (client, connection) = tokio_postgres::connect(url, NoTls).await.expect("connect");
            tokio::spawn(connection);
            let statement = client.prepare(POINT_SQL).await.expect("prepare");
            (client, statement)
        };
        Self(join_all(urls.iter().map(connect)).await.into())
    }
}

impl PointReader for Pipelined {
    async fn point_read(&mut self, Key { id, shard }: Key) -> Order {
        let (client, statement) = &self.0[shard];
        let row = client.query_one(statement, &[&id]).await;
        let row = row.expect("a pipelined point read");
        (row.get(0), row.get(1), row.get(2))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    #[ignore = "needs PostgreSQL"]
    async fn the_contenders_agree() {
        let shards = Shards::start(500).await;
        for clients in [1, 2, 9] {
            comparison("", &shards, &shards.urls(), clients).await;
        }
    }
}
