//! SQLite, on real files.

mod files;
mod leases;
mod options;
mod state;

use std::path::Path;

use shardis::{Cluster, Error, sqlite::Sqlite};

use crate::support::{NEVER, probed};

const COUNT: &str = "select count(*) from t";

fn node(path: impl AsRef<Path>) -> Sqlite {
    let node = Sqlite::from_path(path).unwrap();
    node.create_if_missing(true).degraded_after(NEVER)
}

async fn select(cluster: &Cluster<Sqlite>, sql: &'static str) -> Result<i64, Error> {
    let query = cluster.key(&1);
    query.read(|db| sqlx::query_scalar(sql).fetch_one(db)).await
}

async fn execute(cluster: &Cluster<Sqlite>, sql: &'static str) -> Result<(), Error> {
    let write = cluster.key(&1).write(|db| sqlx::raw_sql(sql).execute(db));
    write.await.map(drop)
}

/// A cluster of one shard, whose table `t` has one row.
async fn filled(node: Sqlite) -> Cluster<Sqlite> {
    let cluster = probed([node]).await;
    let fill = "create table t (n); insert into t values (1)";
    execute(&cluster, fill).await.unwrap();
    cluster
}

#[tokio::test]
async fn every_call_shape_works_in_a_spawned_task() {
    let folder = tempfile::tempdir().unwrap();
    let cluster = probed(["a.db", "b.db"].map(|name| node(folder.path().join(name)))).await;
    crate::shapes::check!(cluster);
}
