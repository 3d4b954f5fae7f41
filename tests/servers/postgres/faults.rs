//! Errors of a real server that do not count against it.

use shardis::{Availability, Fault, GapReason, Role, postgres::Postgres};
use shardis_harness::PostgresServer;

use super::{execute, node, select};
use crate::support::*;

#[tokio::test]
#[ignore = "needs Postgres"]
async fn a_serialization_failure_reruns_a_read_and_not_a_write() {
    let server = PostgresServer::start().await;
    let every_other_call_fails = "create sequence calls;
        create function flaky() returns text language plpgsql as $$ begin
            if nextval('calls') % 2 = 1 then raise serialization_failure; end if;
            return 'ok';
        end $$";
    server.sql(every_other_call_fails).await;
    let cluster = probed([node(&server)]).await;

    assert_eq!(select(&cluster, "select flaky()").await.unwrap(), "ok");
    let error = execute(&cluster, "select flaky()").await.unwrap_err();
    let cause = error.driver_error::<sqlx::Error>().unwrap();
    assert_eq!(cause.as_database_error().unwrap().code().unwrap(), "40001");
    assert_eq!(server.sql("select last_value from calls").await, "3");
    assert_never_blamed(&cluster, "a");
}

#[tokio::test]
#[ignore = "needs Postgres"]
async fn too_many_connections_is_overload() {
    let server = PostgresServer::start().await;
    let role = "create role app login password 'x' connection limit 0";
    server.sql(role).await;
    let url = format!("postgres://app:x@127.0.0.1:{}/postgres", server.port());
    let cluster = probed([Postgres::new(url).unwrap().connect_timeout(NEVER)]).await;
    for _ in 0..4 {
        let error = promptly(select(&cluster, "select ''")).await.unwrap_err();
        assert_says(error, "too many connections");
    }
    assert_never_blamed(&cluster, "a");
}

#[tokio::test]
#[ignore = "needs Postgres"]
async fn a_standby_is_told_from_a_read_only_transaction() {
    let server = PostgresServer::start().await;
    let cluster = probed([node(&server)]).await;
    assert_eq!(report(&cluster, "a").role(), Some(Role::Primary));
    let read_only = execute(&cluster, "begin read only; create table t ()").await;
    assert_kind!(read_only.unwrap_err(), Query);

    server.restart_as_standby().await;
    let write = cluster.all().availability(Availability::best_effort());
    let write = write.write(|db| sqlx::query("create table t ()").execute(db));
    let error = write.await.unwrap_err();
    let reason = only_gap(error.coverage().unwrap(), "a").reason();
    let wrong_role = matches!(
        reason,
        GapReason::Failed {
            fault: Fault::WrongRole,
            ..
        }
    );
    assert!(wrong_role, "{reason}");
    cluster.probe_now().await;
    assert_eq!(report(&cluster, "a").role(), Some(Role::Replica));
    assert_never_blamed(&cluster, "a");
}

#[tokio::test]
#[ignore = "needs Postgres"]
async fn a_copy_run_as_a_query_is_the_callers_fault() {
    let server = PostgresServer::start().await;
    server.sql("create table t as select 1 as n").await;
    let cluster = probed([node(&server).pool_size(1)]).await;
    let pid = async || {
        select(&cluster, "select pg_backend_pid()::text")
            .await
            .unwrap()
    };
    for sql in ["copy t to stdout", "copy t from stdin"].repeat(2) {
        let before = pid().await;
        assert_kind!(execute(&cluster, sql).await.unwrap_err(), Query);
        assert_ne!(promptly(pid()).await, before);
    }
    assert_never_blamed(&cluster, "a");
}

#[tokio::test]
#[ignore = "needs Postgres"]
async fn a_call_waits_its_turn_in_a_full_pool_on_a_full_server() {
    let server = PostgresServer::start().await;
    server.sql("create role app login password 'x'").await;
    let url = format!("postgres://app:x@127.0.0.1:{}/postgres", server.port());
    let pool = sqlx::postgres::PgPoolOptions::new().max_connections(1);
    let pool = pool.connect_lazy(&url).unwrap();
    let cluster = probed([Postgres::from_pool(pool.clone())]).await;
    let held = pool.acquire().await.unwrap();
    server.sql("alter role app connection limit 1").await;

    let (answer, ()) = tokio::join!(select(&cluster, "select 'ok'"), async {
        tokio::time::sleep(SHORT * 10).await;
        drop(held);
    });
    assert_eq!(answer.unwrap(), "ok");
    assert_never_blamed(&cluster, "a");
}
