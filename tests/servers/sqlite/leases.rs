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
async fn a_closures_own_io_error_blames_no_node() {
    let folder = tempfile::tempdir().unwrap();
    let cluster = filled(node(folder.path().join("a.db"))).await;
    let missing = |_| async { Ok(std::fs::read("/no/such/template")?) };
    for _ in 0..10 {
        assert_kind!(cluster.key(&1).read(missing).await.unwrap_err(), Query);
        assert_kind!(cluster.key(&1).write(missing).await.unwrap_err(), Query);
    }
    assert_never_blamed(&cluster, "a");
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

#[tokio::test]
async fn a_write_that_returns_a_row_reports_its_failed_commit() {
    let cluster = filled(node(":memory:")).await;
    let tables = "create table parent (id integer primary key);
        create table child (id references parent deferrable initially deferred)";
    execute(&cluster, tables).await.unwrap();
    for sql in [
        "insert into child values (1) returning id",
        "with one(n) as (select 1) insert into child select n from one RETURNING id",
        "begin; insert into child values (1); select 1; commit",
    ] {
        let write = cluster.key(&1);
        let write = write.write(|db| sqlx::query_scalar::<_, i64>(sql).fetch_one(db));
        assert_says(write.await.unwrap_err(), "FOREIGN KEY");
    }
    let sound = "insert into parent values (7), (7 + 1) returning 7";
    assert_eq!(select(&cluster, sound).await.unwrap(), 7);
}

#[tokio::test]
async fn a_read_of_one_row_stops_there() {
    let cluster = filled(node(":memory:")).await;
    let endless = "with recursive r(n) as (select 1 union all select n from r) select n from r";
    assert_eq!(promptly(select(&cluster, endless)).await.unwrap(), 1);
}

#[tokio::test]
async fn an_abandoned_write_that_waits_for_a_lock_never_commits() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("a.db");
    let cluster = &filled(node(&path).busy_timeout(DEADLINE)).await;
    let holding = cluster.key(&1).write(|mut db| async move {
        let lock = db.begin_with("begin immediate").await?;
        let write = cluster.key(&1).timeout(SHORT * 5);
        let write = write.write(|db| sqlx::query("insert into t values (2)").execute(db));
        assert_kind!(write.await.unwrap_err(), OutcomeUnknown);
        tokio::time::sleep(SHORT * 5).await;
        lock.rollback().await
    });
    holding.await.unwrap();
    // SQLite tries the lock again every 100 ms.
    tokio::time::sleep(SHORT * 5).await;
    assert_eq!(select(cluster, COUNT).await.unwrap(), 1);
}
