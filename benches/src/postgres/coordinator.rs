//! A fifth server, which shards the orders by itself with `postgres_fdw` and hash partitions.

use futures::future::join_all;
use shardis::postgres::sqlx::{self, Connection, PgConnection};
use shardis_harness::PostgresServer;

use super::contenders::{POINT_SQL, TOP_SQL};
use super::shards::{self, COLUMNS, Shards};
use crate::orders::{Key, Order, SHARDS, TOP};
use crate::reads::Reader;

/// Postgres hashes keys in its own way, so each shard has a second table for the coordinator.
const TABLE: &str = "partitioned_orders";

pub(super) struct Coordinator(PostgresServer);

impl Coordinator {
    pub(super) async fn start(shards: &Shards) -> Self {
        let server = shards::start_server().await;
        // Left to choose, the planner would plan each point read anew to prune the partitions.
        let setup = format!(
            "create extension postgres_fdw;
             alter role current_user set plan_cache_mode = force_generic_plan;
             create table orders ({COLUMNS}) partition by hash (id)"
        );
        server.sql(&setup).await;
        for (position, shard) in shards.servers().iter().enumerate() {
            attach(&server, shard, position).await;
        }
        // Through the coordinator, so that each row lies where its partitioning looks for it.
        shards::insert(&server, shards.keys().iter().map(|key| key.id).collect()).await;
        let index = |shard| shards::index(shard, TABLE);
        join_all(shards.servers().iter().map(index)).await;
        server.sql("analyze orders").await;
        Self(server)
    }

    pub(super) async fn connect(&self) -> Coordinated {
        Coordinated(PgConnection::connect(&self.0.url()).await.expect("connect"))
    }
}

async fn attach(coordinator: &PostgresServer, shard: &PostgresServer, position: usize) {
    let create = format!("create table {TABLE} ({COLUMNS})");
    shard.sql(&create).await;

    let version = coordinator.sql("show server_version_num").await;
    let has_parallel_commit = version.parse::<u32>().expect("a version") >= 150_000;
    let commit = if has_parallel_commit {
        ", parallel_commit 'true'"
    } else {
        ""
    };
    let (name, port, modulus) = (SHARDS[position], shard.port(), SHARDS.len());
    let (user, password) = (PostgresServer::USER, PostgresServer::PASSWORD);
    let database = PostgresServer::DATABASE;
    // The coordinator sends no `limit` to a partition, so `fetch_size` stands in for one.
    // `async_capable` does not apply to a Merge Append, and `use_remote_estimate` changes no plan.
    let sql = format!(
        "create server {name} foreign data wrapper postgres_fdw options (
             host '127.0.0.1', port '{port}', dbname '{database}',
             batch_size '1000', fetch_size '{TOP}' {commit});
         create user mapping for current_user server {name}
             options (user '{user}', password '{password}');
         create foreign table orders_{name} partition of orders
             for values with (modulus {modulus}, remainder {position})
             server {name} options (table_name '{TABLE}')"
    );
    coordinator.sql(&sql).await;
}

/// One client's own connection to the coordinator, on which sqlx prepares each statement once.
pub(super) struct Coordinated(PgConnection);

impl Reader for Coordinated {
    async fn point_read(&mut self, Key { id, .. }: Key) -> Order {
        let read = sqlx::query_as(POINT_SQL).bind(id).fetch_one(&mut self.0);
        read.await.expect("a point read through the coordinator")
    }

    async fn top(&mut self) -> Vec<Order> {
        let read = sqlx::query_as(TOP_SQL).fetch_all(&mut self.0);
        read.await.expect("a top-20 through the coordinator")
    }
}
