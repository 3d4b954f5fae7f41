//! Calls through PgBouncer.

use futures::{StreamExt, future::join_all};
use shardis::{
    Cluster, Error, HealthReason,
    postgres::{Lease, Pooler, Postgres},
};
use shardis_harness::{PgBouncer, PostgresServer, eventually};
use sqlx::{AssertSqlSafe, Connection, Executor, PgPool};

use super::{execute, in_schema, select};
use crate::support::*;

async fn start(mode: &str, settings: &[&str]) -> (PostgresServer, PgBouncer) {
    let server = PostgresServer::start().await;
    let table = "create table t (n int unique deferrable initially deferred check (n > 0))";
    server.sql(table).await;
    let pooler = PgBouncer::start(&server, mode, settings).await;
    (server, pooler)
}

fn node(url: String) -> Postgres {
    let node = Postgres::new(url).unwrap();
    node.connect_timeout(NEVER).degraded_after(NEVER)
}

/// Each number has a statement of its own, and is asked for in one of three ways.
async fn echo(cluster: &Cluster<Postgres>, number: i32) -> Result<i32, Error> {
    let query = || sqlx::query_scalar(AssertSqlSafe(format!("select {number} + $1"))).bind(0);
    let read = |mut db: Lease| async move {
        match number % 3 {
            0 => query().fetch_one(db).await,
            1 => query().fetch_one(&mut *db).await,
            _ => {
                db.begin().await?.commit().await?;
                query().fetch_one(&mut *db).await
            }
        }
    };
    cluster.key(&1).read(read).await
}

async fn assert_own_answers(cluster: &Cluster<Postgres>) {
    let answers = join_all((0..400).map(|number| echo(cluster, number))).await;
    assert!(answers.into_iter().map(Result::unwrap).eq(0..400));
}

#[tokio::test]
#[ignore = "needs Postgres and PgBouncer"]
async fn no_read_gets_anothers_answer_while_other_clients_load_the_pooler() {
    let settings = [
        "default_pool_size = 3",
        "ignore_startup_parameters = extra_float_digits",
    ];
    let (_server, pooler) = start("transaction", &settings).await;
    let load = join_all((0..6).map(async |_| {
        let mut other = sqlx::PgConnection::connect(&pooler.url()).await.unwrap();
        loop {
            other.execute("select pg_sleep(0.002)").await.unwrap();
        }
    }));
    let checks = async {
        let pool = PgPool::connect_lazy(&pooler.url()).unwrap();
        for node in [node(pooler.url()), Postgres::from_pool(pool)] {
            assert_own_answers(&probed([node]).await).await;
        }
    };
    tokio::select! {
        _ = load => {}
        () = checks => {}
    }
}

#[tokio::test]
#[ignore = "needs Postgres and PgBouncer"]
async fn every_call_shape_works_in_both_modes_on_shards_that_are_schemas() {
    for (mode, ignored) in [
        ("session", ""),
        ("transaction", ""),
        ("transaction", "options"),
    ] {
        let ignored = format!("ignore_startup_parameters = extra_float_digits, {ignored}");
        let (server, pooler) = start(mode, &[&ignored]).await;
        server.sql("create schema a; create schema b").await;
        let cluster = probed(["a", "b"].map(|it| node(in_schema(&pooler.url(), it)))).await;
        assert_says(report(&cluster, "a").note().unwrap(), mode);
        crate::shapes::check!(cluster);
        let rows = "select (select count(*) from a.orders) + (select count(*) from b.orders)";
        assert_eq!(server.sql(rows).await, "10");
    }
}

#[tokio::test]
#[ignore = "needs Postgres and PgBouncer"]
async fn behind_a_transaction_pooler_a_write_that_succeeds_is_there_and_one_that_fails_says_so() {
    let (server, pooler) = start("transaction", &[]).await;
    let cluster = probed([node(pooler.url())]).await;
    // `commit` and `rollback` end a transaction from `begin`, and `?` marks an error to swallow.
    for (steps, cause, rows) in [
        (&["1", "2"][..], "", "1 2"),
        (&["1", "0"], "check constraint", ""),
        (&["1", "1"], "duplicate key", ""),
        (&["1", "0?"], "one transaction", ""),
        (&["commit 1", "rollback 2", "3"], "", "1 3"),
        (&["commit 1", "2", "0"], "check constraint", "1"),
        (&["commit 1", "commit 0"], "check constraint", "1"),
        (&["commit 1", "by value: 0"], "check constraint", "1"),
        (&["helper 1", "by hand: fail"], "no rows", "1"),
    ] {
        let insert = |n: &str| sqlx::query("insert into t values ($1::int)").bind(n.to_owned());
        let write = cluster.key(&1).write(|mut db| async move {
            for step in steps {
                match step.rsplit_once(' ') {
                    Some(("by hand:", "fail")) => return Err(sqlx::Error::RowNotFound),
                    Some(("by value:", n)) => return insert(n).execute(db).await.map(drop),
                    Some(("by hand:", sql)) => _ = (&mut *db).execute(sql).await?,
                    Some((end, n)) => {
                        let mut tx = match end {
                            "helper" => Connection::begin(&mut *db).await?,
                            _ => db.begin().await?,
                        };
                        insert(n).execute(&mut *tx).await?;
                        if end != "rollback" {
                            tx.commit().await?;
                        }
                    }
                    None if step.ends_with('?') => drop(insert("0").execute(&mut *db).await),
                    None => _ = insert(step).execute(&mut *db).await?,
                }
            }
            Ok(())
        });
        match write.await {
            Ok(()) => assert_eq!(cause, "", "{steps:?}"),
            Err(error) => {
                assert_kind!(error, Query);
                assert!(!cause.is_empty(), "{steps:?}: {error}");
                assert_says(error, cause);
            }
        }
        let found =
            server.sql("with gone as (delete from t returning n) select n from gone order by n");
        assert_eq!(found.await.replace('\n', " "), rows, "{steps:?}");
    }
    for (end, rows) in [("commit", "0"), ("rollback", "1")] {
        let escaped = cluster.key(&1).write(|mut db| async move {
            for sql in [
                "begin",
                "insert into t values (1)",
                end,
                "insert into t values (2)",
            ] {
                (&mut *db).execute(sql).await?;
            }
            Ok(())
        });
        let error = escaped.await.unwrap_err();
        assert_kind!(error, OutcomeUnknown);
        assert_says(error, "use begin()");
        assert_eq!(server.sql("select count(*) from t").await, rows);
    }
    assert_never_blamed(&cluster, "a");
}

#[tokio::test]
#[ignore = "needs Postgres and PgBouncer"]
async fn statements_with_a_transaction_of_their_own_or_with_none_work_or_are_refused() {
    let (server, pooler) = start("transaction", &[]).await;
    let cluster = probed([node(pooler.url())]).await;
    for sql in [
        "vacuum t",
        "create index concurrently on t (n)",
        "begin; insert into t values (1); commit;",
    ] {
        execute(&cluster, sql).await.unwrap();
    }
    let unended = execute(&cluster, "begin; insert into t values (2)").await;
    assert_says(unended.unwrap_err(), "must end with COMMIT");

    let first_only = cluster.key(&1).write(|db| async move {
        let sql = "insert into t values (3), (4) returning n";
        sqlx::query(sql)
            .fetch(db)
            .next()
            .await
            .transpose()
            .map(drop)
    });
    first_only.await.unwrap();
    assert_eq!(server.sql("select sum(n) from t").await, "8");

    let strict = cluster.key(&1).read(|mut db| async move {
        let mut tx = db.begin_with("begin isolation level serializable").await?;
        let level = sqlx::query_scalar::<_, String>("show transaction_isolation");
        level.fetch_one(&mut *tx).await
    });
    assert_eq!(strict.await.unwrap(), "serializable");

    let url = pooler.url() + "?options=-c%20default_transaction_read_only%3Don";
    let refused = execute(&probed([node(url)]).await, "delete from t").await;
    assert_says(refused.unwrap_err(), "read-only transaction");
}

#[tokio::test]
#[ignore = "needs Postgres and PgBouncer"]
async fn a_pooler_that_cannot_work_or_is_not_as_declared_needs_a_person() {
    for (mode, declared, cause) in [
        ("statement", None, "statement pooling mode"),
        (
            "transaction",
            Some(Pooler::Session),
            "is in transaction mode",
        ),
        ("session", Some(Pooler::None), "a pooler answers"),
    ] {
        let (_server, pooler) = start(mode, &[]).await;
        let node = declared
            .into_iter()
            .fold(node(pooler.url()), Postgres::pooler);
        let cluster = build([node], options());
        assert_says(select(&cluster, "select ''").await.unwrap_err(), cause);
        let report = eject(&cluster, "a").await;
        assert_eq!(report.reason(), HealthReason::Misconfigured, "{report:?}");
    }
}

#[tokio::test]
#[ignore = "needs Postgres and PgBouncer"]
async fn a_pooler_with_no_room_is_overloaded_and_has_applied_nothing() {
    const PLAIN: &str = "ignore_startup_parameters = extra_float_digits";
    for (limit, cause) in [
        ("max_client_conn = 1", "max_client_conn"),
        (
            "default_pool_size = 1\nquery_wait_timeout = 0.2",
            "query_wait_timeout",
        ),
    ] {
        let (_server, pooler) = start("transaction", &[limit, PLAIN]).await;
        let mut other = sqlx::PgConnection::connect(&pooler.url()).await.unwrap();
        other.execute("begin").await.unwrap();
        let cluster = probed([node(pooler.url())]).await;
        for _ in 0..4 {
            let error = execute(&cluster, "insert into t values (1)")
                .await
                .unwrap_err();
            assert_kind!(error, Overloaded);
            assert_says(error, cause);
        }
        assert_never_blamed(&cluster, "a");
    }
}

#[tokio::test]
#[ignore = "needs Postgres and PgBouncer"]
async fn a_server_that_dies_behind_its_pooler_is_ejected_and_comes_back() {
    for mode in ["session", "transaction"] {
        let (server, pooler) = start(mode, &["server_login_retry = 0.1"]).await;
        let cluster = build([node(pooler.url())], options().probe_timeout(SHORT * 20));
        select(&cluster, "select ''").await.unwrap();
        server.kill();
        eject(&cluster, "a").await;
        server.restart().await;
        let serves = async || select(&cluster, "select ''").await.is_ok();
        eventually("it serves again", serves).await;
        assert_own_answers(&cluster).await;
    }
}
