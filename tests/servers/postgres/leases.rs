//! What a lease costs, and the state in which it leaves its connection.

use futures::StreamExt;
use shardis::postgres::Postgres;
use shardis_harness::{PostgresServer, eventually};
use sqlx::{Executor, PgPool, postgres::PgPoolOptions};
use tokio::sync::Notify;

use super::{execute, node, select};
use crate::support::*;

const PID: &str = "select pg_backend_pid()::text";
const COUNT: &str = "select count(*)::text from t";
const LOCK_AND_INSERT: &str = "lock table t; insert into t values (1)";

/// Nodes of both kinds with one connection, so that each lease gets what the last one left.
fn single_connection_nodes(server: &PostgresServer) -> [Postgres; 2] {
    let pool = PgPoolOptions::new().max_connections(1);
    let pool = pool.connect_lazy(&server.url()).unwrap();
    [node(server).pool_size(1), Postgres::from_pool(pool)]
}

async fn until_unlocked(server: &PostgresServer) {
    let unlocked = async || server.try_sql("lock table t nowait; select").await.is_ok();
    eventually("the lock is free", unlocked).await;
}

#[tokio::test]
#[ignore = "needs Postgres"]
async fn a_query_takes_one_round_trip() {
    let server = PostgresServer::start().await;
    let proxy = server.proxy().await;
    let cluster = probed([Postgres::new(server.url_via(&proxy)).unwrap()]).await;
    let query = || sqlx::query_scalar::<_, i32>("select $1").bind(7);
    let one = async || cluster.key(&1).read(|db| query().fetch_one(db)).await;
    one().await.unwrap();

    let (trips, connections) = (proxy.round_trips(), proxy.connections());
    for _ in 0..25 {
        assert_eq!(one().await.unwrap(), 7);
        let all = cluster.all().rows(|db| query().fetch_all(db)).await;
        assert_eq!(all.unwrap().value(), &[7]);
    }
    assert_eq!(proxy.round_trips() - trips, 50);

    // A write checks a connection that has been idle, as it may have been on a slow machine.
    let trips = proxy.round_trips();
    for _ in 0..50 {
        let write = cluster.key(&1).write(|db| query().fetch_one(db));
        write.await.unwrap();
    }
    assert!((50..75).contains(&(proxy.round_trips() - trips)));
    assert_eq!(proxy.connections(), connections);
}

#[tokio::test]
#[ignore = "needs Postgres"]
async fn an_unfinished_transaction_holds_no_lock_and_reaches_no_later_lease() {
    let server = PostgresServer::start().await;
    server.sql("create table t (n int)").await;
    for node in single_connection_nodes(&server) {
        let cluster = probed([node]).await;
        let assert_gone = async || {
            until_unlocked(&server).await;
            assert_eq!(select(&cluster, COUNT).await.unwrap(), "0");
        };

        let dropped = cluster.key(&1).write(|mut db| async move {
            let mut tx = db.begin().await?;
            tx.execute(LOCK_AND_INSERT).await.map(drop)
        });
        dropped.await.unwrap();
        assert_gone().await;

        let locked = &Notify::new();
        let abandoned = cluster.key(&1).write(|mut db| async move {
            let mut tx = db.begin().await?;
            tx.execute(LOCK_AND_INSERT).await?;
            locked.notify_one();
            tx.execute("select pg_sleep(3600)").await.map(drop)
        });
        tokio::select! {
            result = abandoned => panic!("the call ended: {result:?}"),
            () = locked.notified() => {}
        }
        assert_gone().await;

        let by_hand = "begin; lock table t; insert into t values (1)";
        execute(&cluster, by_hand).await.unwrap();
        assert_gone().await;

        let failed = "begin; lock table t; insert into t values (1); select 1 / 0";
        assert_kind!(execute(&cluster, failed).await.unwrap_err(), Query);
        assert_gone().await;

        execute(&cluster, "begin").await.unwrap();
        execute(&cluster, "insert into t values (2)").await.unwrap();
        assert_eq!(server.sql("delete from t returning n").await, "2");
        assert_never_blamed(&cluster, "a");
    }
}

#[tokio::test]
#[ignore = "needs Postgres"]
async fn unread_rows_reach_no_later_lease() {
    let server = PostgresServer::start().await;
    for node in single_connection_nodes(&server) {
        let cluster = probed([node]).await;
        for rows in [2_i64, 5_000, i64::MAX] {
            let first = cluster.key(&1).read(|db| async move {
                let query = sqlx::query_scalar::<_, i64>("select generate_series(1, $1)");
                query.bind(rows).fetch(db).next().await.transpose()
            });
            assert_eq!(first.await.unwrap(), Some(1));
            let next = promptly(select(&cluster, "select 'next'")).await;
            assert_eq!(next.unwrap(), "next");
        }
    }
}

#[tokio::test]
#[ignore = "needs Postgres"]
async fn a_callers_error_keeps_its_connection() {
    let server = PostgresServer::start().await;
    let cluster = probed([node(&server).pool_size(1)]).await;
    let pid = select(&cluster, PID).await.unwrap();
    for sql in ["selec", "select 1", "select $1::text", "select '' limit 0"] {
        assert_kind!(select(&cluster, sql).await.unwrap_err(), Query);
        assert_eq!(select(&cluster, PID).await.unwrap(), pid, "after {sql}");
    }
}

#[tokio::test]
#[ignore = "needs Postgres"]
async fn a_failed_migration_is_named_and_keeps_no_lock() {
    let server = PostgresServer::start().await;
    server.sql("create table orders ()").await;
    let cluster = probed([node(&server)]).await;
    let migrator = sqlx::migrate!("tests/servers/migrations");
    let migrated = cluster.all().write(|db| db.migrate(&migrator)).await;
    let error = migrated.unwrap_err();
    assert_kind!(error, Query);
    assert_says(error, r#"migration 1: relation "orders" already exists"#);
    let locks = "select count(*) from pg_locks where locktype = 'advisory'";
    eventually("the lock is free", async || server.sql(locks).await == "0").await;
}

#[tokio::test]
#[ignore = "needs Postgres"]
async fn the_applications_pool_is_used_and_outlives_the_cluster() {
    let server = PostgresServer::start().await;
    let pool = PgPoolOptions::new()
        .after_connect(|db, _| Box::pin(async { db.execute("set app.x = 'y'").await.map(drop) }));
    let pool: PgPool = pool.connect_lazy(&server.url()).unwrap();
    let cluster = probed([Postgres::from_pool(pool.clone())]).await;
    assert_eq!(select(&cluster, "show app.x").await.unwrap(), "y");
    cluster.shutdown(DEADLINE).await;
    pool.execute("select 1").await.unwrap();
}

#[tokio::test]
#[ignore = "needs Postgres"]
async fn a_deadline_ends_an_endless_result_however_it_is_read() {
    const ENDLESS: &str = "select generate_series(1, 1e18::int8)";
    let server = PostgresServer::start().await;
    let cluster = probed([node(&server).pool_size(1)]).await;
    for way in 0..4 {
        let call = cluster.key(&1).timeout(SHORT).read(|db| async move {
            match way {
                0 => db.execute(ENDLESS).await.map(drop),
                1 => db.fetch_one(ENDLESS).await.map(drop),
                2 => db.fetch_all(ENDLESS).await.map(drop),
                _ => sqlx::query_scalar::<_, i64>(ENDLESS)
                    .fetch_all(db)
                    .await
                    .map(drop),
            }
        });
        assert_kind!(promptly(call).await.unwrap_err(), Timeout);
        assert_eq!(select(&cluster, "select 'next'").await.unwrap(), "next");
    }
    let running = "select count(*) from pg_stat_activity where query like 'select generate%'";
    eventually("all have stopped", async || {
        server.sql(running).await == "0"
    })
    .await;
}

#[tokio::test]
#[ignore = "needs Postgres"]
async fn every_row_before_an_error_is_delivered_in_order() {
    let server = PostgresServer::start().await;
    let cluster = probed([node(&server)]).await;
    for rows in [0_i32, 1, 31, 32, 33, 2_000] {
        let read = cluster.key(&1).read(|db| async move {
            let sql = "select n + 0 / ($1 - n) from generate_series(0, $1) n";
            let query = sqlx::query_scalar::<_, i32>(sql).bind(rows);
            Ok(query.fetch(db).map(Result::ok).collect::<Vec<_>>().await)
        });
        let expected: Vec<_> = (0..rows).map(Some).chain([None]).collect();
        assert_eq!(read.await.unwrap(), expected);
    }
}
