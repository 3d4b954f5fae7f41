//! Four servers, filled with orders where shardis's default routing puts them.

use std::sync::Arc;

use futures::future::join_all;
use shardis::postgres::Postgres;
use shardis::postgres::sqlx::{self, Connection, PgConnection};
use shardis::{Cluster, ClusterBuilder};
use shardis_harness::PostgresServer;

const IDS: [&str; 4] = ["a", "b", "c", "d"];

/// An order's id, with the position of its shard for the contenders that have no routing.
#[derive(Clone, Copy)]
pub(super) struct Key {
    pub(super) id: i64,
    pub(super) shard: usize,
}

pub(super) struct Shards {
    servers: Vec<PostgresServer>,
    keys: Arc<[Key]>,
}

impl Shards {
    pub(super) async fn start(rows_per_shard: usize) -> Self {
        let servers = join_all(IDS.map(|_| start_server())).await;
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

    pub(super) fn urls(&self) -> Vec<String> {
        urls(&self.servers)
    }

    pub(super) fn keys(&self) -> Arc<[Key]> {
        Arc::clone(&self.keys)
    }
}

/// Scattered, and distinct because the modulus is a prime above every id, so that the top rows
/// have one right order.
pub(super) fn total(id: i64) -> i64 {
    id * 1_103_515_245 % 2_147_483_647
}

fn urls(servers: &[PostgresServer]) -> Vec<String> {
    servers.iter().map(PostgresServer::url).collect()
}

pub(super) fn cluster(urls: &[String]) -> Cluster<Postgres> {
    builder(urls).build().expect("a valid cluster")
}

pub(super) fn builder(urls: &[String]) -> ClusterBuilder<Postgres> {
    let mut builder = Cluster::builder("orders");
    for (id, url) in IDS.into_iter().zip(urls) {
        builder = builder.shard(id, Postgres::new(url).expect("a valid URL"));
    }
    builder
}

/// The lowest ids that give every shard the same number of rows.
fn place(cluster: &Cluster<Postgres>, rows_per_shard: usize) -> Arc<[Key]> {
    let mut rows = [0; IDS.len()];
    let keys = (1_i64..).filter_map(|id| {
        let owner = cluster.owner(&id).expect("integers can be routed");
        let shard = IDS
            .iter()
            .position(|&name| name == owner.as_str())
            .expect("a known shard");
        rows[shard] += 1;
        (rows[shard] <= rows_per_shard).then_some(Key { id, shard })
    });
    keys.take(rows_per_shard * IDS.len()).collect()
}

/// All rows stay in the buffers, and no background work falls into somebody's turn.
async fn start_server() -> PostgresServer {
    PostgresServer::builder()
        .setting("shared_buffers", "128MB")
        .setting("autovacuum", "off")
        .start()
        .await
}

async fn fill(server: &PostgresServer, keys: &[Key], shard: usize) {
    let owned = keys.iter().filter(|key| key.shard == shard);
    let ids: Vec<_> = owned.map(|key| key.id).collect();
    server
        .sql("create table orders (id bigint, total bigint not null, note text not null)")
        .await;
    let mut db = PgConnection::connect(&server.url()).await.expect("connect");
    let totals: Vec<_> = ids.iter().copied().map(total).collect();
    sqlx::query(
        "insert into orders select id, total, md5(id::text) from unnest($1, $2) as t (id, total)",
    )
    .bind(ids)
    .bind(totals)
    .execute(&mut db)
    .await
    .expect("insert the orders");
    for statement in [
        "alter table orders add primary key (id)",
        "create index on orders (total)",
        "vacuum (freeze, analyze) orders",
        "checkpoint",
    ] {
        server.sql(statement).await;
    }
}
