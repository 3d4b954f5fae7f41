//! Four servers, filled with orders where shardis's default routing puts them.

use std::sync::Arc;

use futures::future::join_all;
use shardis::postgres::Postgres;
use shardis::postgres::sqlx::{self, Connection, PgConnection};
use shardis::{Cluster, ClusterBuilder};
use shardis_harness::PostgresServer;

use crate::orders::{self, Key, SHARDS, place, total};

pub(super) const COLUMNS: &str = "id bigint, total bigint not null, note text not null";

pub(super) struct Shards {
    servers: Vec<PostgresServer>,
    keys: Arc<[Key]>,
}

impl Shards {
    pub(super) async fn start(rows_per_shard: usize) -> Self {
        let servers = join_all(SHARDS.map(|_| start_server())).await;
        let keys = place(&cluster(&urls(&servers)), rows_per_shard);
        let fills = servers
            .iter()
            .enumerate()
            .map(|(shard, server)| fill(server, &keys, shard));
        join_all(fills).await;
        Self { servers, keys }
    }

    /// One more server, with the same rows as the shard at this position.
    pub(super) async fn copy(&self, shard: usize) -> PostgresServer {
        let server = start_server().await;
        fill(&server, &self.keys, shard).await;
        server
    }

    /// A new cluster with every option at its default.
    pub(super) fn cluster(&self) -> Cluster<Postgres> {
        cluster(&self.urls())
    }

    pub(super) fn servers(&self) -> &[PostgresServer] {
        &self.servers
    }

    pub(super) fn urls(&self) -> Vec<String> {
        urls(&self.servers)
    }

    pub(super) fn keys(&self) -> Arc<[Key]> {
        Arc::clone(&self.keys)
    }
}

fn urls(servers: &[PostgresServer]) -> Vec<String> {
    servers.iter().map(PostgresServer::url).collect()
}

pub(super) fn cluster(urls: &[String]) -> Cluster<Postgres> {
    builder(urls).build().expect("a valid cluster")
}

pub(super) fn builder(urls: &[String]) -> ClusterBuilder<Postgres> {
    let node = |url| Postgres::new(url).expect("a valid URL");
    orders::builder(urls.iter().map(node))
}

/// All rows stay in the buffers, and no background work falls into somebody's turn.
pub(super) async fn start_server() -> PostgresServer {
    PostgresServer::builder()
        .setting("shared_buffers", "128MB")
        .setting("autovacuum", "off")
        .start()
        .await
}

async fn fill(server: &PostgresServer, keys: &[Key], shard: usize) {
    let create = format!("create table orders ({COLUMNS})");
    server.sql(&create).await;
    insert(server, orders::ids_on(keys, shard)).await;
    index(server, "orders").await;
}

pub(super) async fn insert(server: &PostgresServer, ids: Vec<i64>) {
    let mut db = PgConnection::connect(&server.url()).await.expect("connect");
    let totals: Vec<_> = ids.iter().copied().map(total).collect();
    let sql = "insert into orders \
               select id, total, lpad(id::text, 32, '0') from unnest($1, $2) as t (id, total)";
    let insert = sqlx::query(sql).bind(ids).bind(totals).execute(&mut db);
    insert.await.expect("insert the orders");
}

/// Makes a filled table ready to be read.
pub(super) async fn index(server: &PostgresServer, table: &str) {
    for statement in [
        &format!("alter table {table} add primary key (id)"),
        &format!("create index on {table} (total)"),
        &format!("vacuum (freeze, analyze) {table}"),
        "checkpoint",
    ] {
        server.sql(statement).await;
    }
}
