//! Postgres, on real servers.

mod bounds;
mod conformance;
mod connecting;
mod faults;
mod leases;
mod migrations;
mod pooled_state;
mod poolers;
mod probes;
mod retiring;
mod state;
mod types;
mod urls;

use shardis::{
    Cluster, Error,
    postgres::{Lease, Postgres},
};
use shardis_harness::PostgresServer;

use crate::support::NEVER;

fn node(server: &PostgresServer) -> Postgres {
    Postgres::new(server.url()).unwrap().connect_timeout(NEVER)
}

/// A URL of `server` that is set to one schema.
fn in_schema(url: &str, schema: &str) -> String {
    format!("{url}?options=-c%20search_path%3D{schema}")
}

/// The one value that `sql` selects, as text.
async fn select(cluster: &Cluster<Postgres>, sql: &'static str) -> Result<String, Error> {
    let query = |db: Lease| sqlx::query_scalar(sql).fetch_one(db);
    cluster.key(&1).read(query).await
}

async fn execute(cluster: &Cluster<Postgres>, sql: &'static str) -> Result<(), Error> {
    let query = |db: Lease| sqlx::raw_sql(sql).execute(db);
    cluster.key(&1).write(query).await.map(drop)
}

#[tokio::test]
#[ignore = "needs Postgres"]
async fn every_call_shape_works_in_a_spawned_task() {
    let (a, b) = tokio::join!(PostgresServer::start(), PostgresServer::start());
    let cluster = crate::support::probed([node(&a), node(&b)]).await;
    crate::shapes::check!(cluster);
}
