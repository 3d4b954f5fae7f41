//! The same two queries through shardis, bare connections and sqlx's pool.

use futures::future::try_join_all;
use shardis::Cluster;
use shardis::postgres::Postgres;
use shardis::postgres::sqlx::{self, Connection, PgConnection, PgPool};

use crate::orders::{Key, Order, largest};
use crate::reads::Reader;

pub(super) const POINT_SQL: &str = "select id, total, note from orders where id = $1";
pub(super) const TOP_SQL: &str = "select id, total, note from orders order by total desc limit 20";

fn flatten(shards: Vec<Vec<Order>>) -> Vec<Order> {
    shards.into_iter().flatten().collect()
}

impl Reader for Cluster<Postgres> {
    async fn point_read(&mut self, Key { id, .. }: Key) -> Order {
        let read = self
            .key(&id)
            .read(|db| sqlx::query_as(POINT_SQL).bind(id).fetch_one(db));
        read.await.expect("a point read through shardis")
    }

    async fn top(&mut self) -> Vec<Order> {
        let answer = self
            .all()
            .rows(|db| sqlx::query_as(TOP_SQL).fetch_all(db))
            .await;
        let (orders, _) = answer.expect("a fan-out through shardis").into_parts();
        largest(orders)
    }
}

/// One client's own connection to each shard. With no pool, deadline or routing, it is the limit.
pub(super) struct Bare(Vec<PgConnection>);

impl Bare {
    pub(super) async fn connect(urls: &[String]) -> Self {
        let connections = try_join_all(urls.iter().map(|url| PgConnection::connect(url)));
        Self(connections.await.expect("connect"))
    }
}

impl Reader for Bare {
    async fn point_read(&mut self, Key { id, shard }: Key) -> Order {
        let read = sqlx::query_as(POINT_SQL)
            .bind(id)
            .fetch_one(&mut self.0[shard]);
        read.await.expect("a point read on a bare connection")
    }

    async fn top(&mut self) -> Vec<Order> {
        let reads = try_join_all(
            self.0
                .iter_mut()
                .map(|db| sqlx::query_as(TOP_SQL).fetch_all(db)),
        );
        largest(flatten(reads.await.expect("a fan-out on bare connections")))
    }
}

/// A default pool for each shard, shared by all clients: what one writes without shardis.
#[derive(Clone)]
pub(super) struct Pools(Vec<PgPool>);

impl Pools {
    pub(super) async fn connect(urls: &[String]) -> Self {
        Self(
            try_join_all(urls.iter().map(|url| PgPool::connect(url)))
                .await
                .expect("connect"),
        )
    }
}

impl Reader for Pools {
    async fn point_read(&mut self, Key { id, shard }: Key) -> Order {
        let read = sqlx::query_as(POINT_SQL).bind(id).fetch_one(&self.0[shard]);
        read.await.expect("a point read through a pool")
    }

    async fn top(&mut self) -> Vec<Order> {
        let reads = try_join_all(
            self.0
                .iter()
                .map(|db| sqlx::query_as(TOP_SQL).fetch_all(db)),
        );
        largest(flatten(reads.await.expect("a fan-out through pools")))
    }
}
