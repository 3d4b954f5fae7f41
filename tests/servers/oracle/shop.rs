//! Seeded orders, in four Postgres shards and in one table on a fifth server.

use fastrand::Rng;
use futures::future::join_all;
use shardis::{Availability, Cluster, FanOut, Key, ShardKey, postgres::Postgres};
use shardis_harness::PostgresServer;
use sqlx::{AssertSqlSafe, FromRow, PgExecutor, PgPool, postgres::PgRow};

use super::query::{REGIONS, SortKey};
use crate::support::{NEVER, probed};

pub(super) const ORDERS: i64 = 600;

#[derive(Clone, Debug, FromRow, PartialEq, serde::Serialize)]
pub(super) struct Order {
    pub(super) id: i64,
    pub(super) shard: String,
    /// Unique within a shard, and repeated across shards.
    serial: i32,
    region: Option<String>,
    total: Option<i32>,
    day: i32,
}

impl Order {
    pub(super) fn key(&self) -> SortKey {
        (self.region.clone(), self.total, self.day, self.serial)
    }
}

impl ShardKey for Order {
    fn to_key(&self) -> Key<'_> {
        self.id.to_key()
    }
}

pub(super) struct Shop {
    pub(super) cluster: Cluster<Postgres>,
    whole: PgPool,
    /// Shards `a` to `d`, then the oracle.
    pub(super) servers: Vec<PostgresServer>,
}

impl Shop {
    pub(super) async fn open() -> Self {
        let start = async |_| {
            let server = PostgresServer::start().await;
            let create = "create table orders (id int8 primary key, shard text, serial int, \
                          region text, total int, day int)";
            server.sql(create).await;
            server
        };
        let servers = join_all((0..5).map(start)).await;
        let node = |server: &PostgresServer| Postgres::new(server.url()).unwrap();
        let nodes = servers[..4].iter().map(node);
        let cluster = probed(nodes.map(|node| node.connect_timeout(NEVER))).await;
        let whole = PgPool::connect(&servers[4].url()).await.unwrap();

        let orders = seeded(&cluster);
        insert(&whole, orders.clone()).await.unwrap();
        let inserted = cluster.keys(orders).write(insert).await.unwrap();
        assert_eq!(inserted.coverage().answered(), 4);
        let inserted = inserted.fold(0, |sum, rows| sum + rows);
        assert_eq!(*inserted.value(), ORDERS as u64);
        Self {
            cluster,
            whole,
            servers,
        }
    }

    pub(super) fn all(&self) -> FanOut<'_, Postgres> {
        self.cluster.all().availability(Availability::best_effort())
    }

    /// Makes every sort key unique, as a keyset query on one table needs.
    pub(super) async fn break_ties(&self) {
        let sql = "update orders set serial = id";
        sqlx::query(sql).execute(&self.whole).await.unwrap();
        let update = self.cluster.all().write(|db| sqlx::query(sql).execute(db));
        update.await.unwrap();
    }

    /// Deletes some orders and inserts as many, on the shards and in the oracle alike. Each new one
    /// has a serial that no other shard has.
    pub(super) async fn churn(&self, rng: &mut Rng, next_id: &mut i64) {
        let gone: Vec<_> = (0..10).map(|_| rng.i64(0..*next_id)).collect();
        delete(&self.whole, gone.clone()).await.unwrap();
        self.cluster.keys(gone).write(delete).await.unwrap();

        let ids = *next_id..*next_id + 10;
        *next_id = ids.end;
        let new = ids.map(|id| random_order(&self.cluster, rng, id, id as i32));
        let new: Vec<_> = new.collect();
        insert(&self.whole, new.clone()).await.unwrap();
        self.cluster.keys(new).write(insert).await.unwrap();
    }

    /// The page after `last`, by the same keyset query on the oracle.
    pub(super) async fn oracle_page(
        &self,
        sql: &str,
        last: Option<SortKey>,
        size: usize,
    ) -> Vec<Order> {
        keyset(&self.whole, sql, last, size).await.unwrap()
    }

    /// The oracle's answer to `sql`, with the rows of the `missing` shards taken out of `orders`.
    pub(super) async fn oracle<T>(&self, missing: &[String], sql: &str) -> Vec<T>
    where
        T: for<'r> FromRow<'r, PgRow> + Send + Unpin,
    {
        let sql = format!("with orders as (select * from orders where shard <> all($1)) {sql}");
        let query = sqlx::query_as(AssertSqlSafe(sql)).bind(missing);
        query.fetch_all(&self.whole).await.unwrap()
    }
}

fn seeded(cluster: &Cluster<Postgres>) -> Vec<Order> {
    let (mut rng, mut orders) = (Rng::with_seed(0), Vec::<Order>::new());
    for id in 0..ORDERS {
        let mut order = random_order(cluster, &mut rng, id, 0);
        order.serial = orders
            .iter()
            .filter(|other| other.shard == order.shard)
            .count() as i32;
        orders.push(order);
    }
    orders
}

fn random_order(cluster: &Cluster<Postgres>, rng: &mut Rng, id: i64, serial: i32) -> Order {
    let region = REGIONS.get(rng.usize(..=REGIONS.len()));
    Order {
        id,
        shard: cluster.owner(&id).unwrap().to_string(),
        serial,
        region: region.map(|name| name.to_string()),
        total: (rng.u8(..5) > 0).then(|| rng.i32(-20..20)),
        day: rng.i32(0..8),
    }
}

/// Runs a query that takes a key in `$1` to `$4`, whether to ignore it in `$5`, and a count in `$6`.
pub(super) async fn keyset(
    db: impl PgExecutor<'_>,
    sql: &str,
    after: Option<SortKey>,
    count: usize,
) -> sqlx::Result<Vec<Order>> {
    let from_the_start = after.is_none();
    let (region, total, day, serial) = after.unwrap_or_default();
    let query = sqlx::query_as(AssertSqlSafe(sql));
    let query = query.bind(region).bind(total).bind(day).bind(serial);
    query
        .bind(from_the_start)
        .bind(count as i64)
        .fetch_all(db)
        .await
}

async fn delete(db: impl PgExecutor<'_>, ids: Vec<i64>) -> sqlx::Result<()> {
    let query = sqlx::query("delete from orders where id = any($1)");
    query.bind(ids).execute(db).await.map(drop)
}

async fn insert(db: impl PgExecutor<'_>, orders: Vec<Order>) -> sqlx::Result<u64> {
    let sql = "insert into orders select * from json_populate_recordset(null::orders, $1::json)";
    let query = sqlx::query(sql).bind(serde_json::to_string(&orders).unwrap());
    Ok(query.execute(db).await?.rows_affected())
}
