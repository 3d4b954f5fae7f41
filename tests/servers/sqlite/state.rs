//! What a connection remembers, a file with no room, and probes beside calls.

use std::time::Duration;

use futures::future::join_all;
use sqlx::{Executor, Row};

use super::{COUNT, execute, filled, node, select};
use crate::support::*;

#[tokio::test]
async fn no_call_gets_anothers_pragmas_or_temporary_tables() {
    let folder = tempfile::tempdir().unwrap();
    let node = node(folder.path().join("a.db")).pool_size(1);
    let node = node.after_connect(|db| {
        Box::pin(async { db.execute("pragma cache_size = 77").await.map(drop) })
    });
    let cluster = filled(node).await;
    for (mischief, question, answer) in [
        ("pragma foreign_keys = off", "pragma foreign_keys", 1),
        ("pragma query_only = on", "pragma query_only", 0),
        ("pragma cache_size = 5", "pragma cache_size", 77),
        ("create temp table t (n)", COUNT, 1),
        (
            "attach ':memory:' as other",
            "select count(*) from pragma_database_list where name = 'other'",
            0,
        ),
    ] {
        execute(&cluster, mischief).await.unwrap();
        assert_eq!(
            select(&cluster, question).await.unwrap(),
            answer,
            "{mischief}"
        );
    }
}

#[tokio::test]
async fn nothing_cached_outlives_a_migration_by_another_process() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("a.db");
    let (cluster, other) = (
        filled(node(&path).pool_size(1)).await,
        probed([node(&path)]).await,
    );
    let row = async || {
        cluster
            .key(&1)
            .read(|db| sqlx::query("select * from t").fetch_one(db))
            .await
    };
    assert_eq!(row().await.unwrap().len(), 1);
    execute(&other, "alter table t add m default 7")
        .await
        .unwrap();
    assert_eq!(row().await.unwrap().get::<i64, _>("m"), 7);
}

#[tokio::test]
async fn a_full_database_refuses_writes_plainly_and_serves_reads() {
    let folder = tempfile::tempdir().unwrap();
    let small = node(folder.path().join("a.db")).after_connect(|db| {
        Box::pin(async { db.execute("pragma max_page_count = 4").await.map(drop) })
    });
    let cluster = filled(small).await;
    for _ in 0..10 {
        let error = execute(&cluster, "insert into t values (zeroblob(100000))").await;
        assert_kind!(error.unwrap_err(), Overloaded);
    }
    assert_eq!(select(&cluster, COUNT).await.unwrap(), 1);
    assert_never_blamed(&cluster, "a");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_probe_makes_no_call_fail_at_first_use() {
    let folder = tempfile::tempdir().unwrap();
    for round in 0..30 {
        let wal = node(folder.path().join(format!("{round}.db"))).after_connect(|db| {
            Box::pin(async { db.execute("pragma journal_mode = wal").await.map(drop) })
        });
        let cluster = build([wal], options());
        let calls = join_all((0..4).map(|_| select(&cluster, "select 1"))).await;
        assert!(calls.iter().all(Result::is_ok), "{calls:?}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_probe_makes_no_write_fail_that_would_wait_for_no_lock() {
    let folder = tempfile::tempdir().unwrap();
    let cluster = filled(node(folder.path().join("a.db")).busy_timeout(Duration::ZERO)).await;
    for _ in 0..30 {
        let (written, ()) = tokio::join!(
            execute(&cluster, "insert into t values (1)"),
            cluster.probe_now()
        );
        written.unwrap();
    }
}
