//! The state in which a lease leaves its connection.

use shardis::sqlite::Sqlite;
use sqlx::Executor;

use super::{COUNT, execute, filled, node, select};
use crate::support::*;

/// It holds a read lock for as long as it runs.
const ENDLESS: &str =
    "with recursive r(n) as (select n from t union all select n from r) select count(*) from r";

#[tokio::test]
async fn a_timed_out_query_stops_and_ejects_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let node = node(folder.path().join("a.db")).busy_timeout(DEADLINE);
    let cluster = filled(node.pool_size(1)).await;
    for _ in 0..5 {
        let query = cluster.key(&1).timeout(SHORT);
        let query = query.read(|db| sqlx::query_scalar::<_, i64>(ENDLESS).fetch_one(db));
        assert_kind!(query.await.unwrap_err(), Timeout);
    }
    promptly(execute(&cluster, "delete from t")).await.unwrap();
    assert!(report(&cluster, "a").status().serves());
}

#[tokio::test]
async fn an_unfinished_transaction_holds_no_lock_and_reaches_no_later_lease() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("a.db");
    let cluster = filled(node(&path).pool_size(1)).await;
    let other = probed([node(&path).busy_timeout(DEADLINE)]).await;

    let dropped = cluster.key(&1).write(|mut db| async move {
        let mut tx = db.begin().await?;
        tx.execute("delete from t").await.map(drop)
    });
    dropped.await.unwrap();
    assert_eq!(select(&cluster, COUNT).await.unwrap(), 1);

    execute(&cluster, "begin; delete from t").await.unwrap();
    let write = execute(&other, "insert into t values (2)");
    promptly(write).await.unwrap();
    assert_eq!(select(&cluster, COUNT).await.unwrap(), 2);
}

#[tokio::test]
async fn faulty_statements_and_locks_blame_no_node() {
    let folder = tempfile::tempdir().unwrap();
    let cluster = filled(node(folder.path().join("a.db")).busy_timeout(SHORT)).await;
    for _ in 0..10 {
        assert_kind!(select(&cluster, "selec 1").await.unwrap_err(), Query);
    }
    let cluster = &cluster;
    let holding = cluster.key(&1).write(|mut db| async move {
        let _lock = db.begin_with("begin exclusive").await?;
        cluster.probe_now().await;
        Ok(execute(cluster, "delete from t").await)
    });
    assert_says(holding.await.unwrap().unwrap_err(), "database is locked");
    assert_never_blamed(cluster, "a");
}

#[tokio::test]
async fn a_database_in_memory_is_shared_by_one_nodes_connections_only() {
    let memory = || Sqlite::new("sqlite::memory:").unwrap();
    let cluster = &filled(memory()).await;
    let nested = cluster.key(&1).read(|first| async move {
        let count = select(cluster, COUNT).await;
        drop(first);
        Ok(count)
    });
    assert_eq!(nested.await.unwrap().unwrap(), 1);
    let other = probed([memory()]).await;
    assert_says(select(&other, COUNT).await.unwrap_err(), "no such table");
}
