//! No call gets what another has left on its session.

use std::future::pending;

use shardis::{Cluster, postgres::Postgres};
use shardis_harness::{PgBouncer, PostgresServer, eventually};
use sqlx::{
    Executor,
    postgres::{PgConnectOptions, PgPoolOptions},
};
use tokio::sync::Notify;

use super::{execute, in_schema, select};
use crate::support::*;

const SCHEMA: &str = "create role tenant; create schema shop; grant usage on schema shop to public; \
    create function shop.enter() returns text language sql \
    as $$ select set_config('app.tenant', 'other', false) $$";

const MISCHIEF: [&str; 10] = [
    "set role tenant",
    "set session authorization tenant",
    "set search_path = public",
    "set app.tenant = 'other'",
    "select shop.enter()",
    "set timezone = 'Asia/Tokyo'",
    "create temp table left_over ()",
    "listen changes",
    "select pg_advisory_lock(7)",
    "prepare left_over as select",
];

const STATE: &str = "select concat_ws(' ', current_user, session_user, current_schema, \
    current_setting('timezone'), nullif(current_setting('app.tenant', true), ''), \
    to_regclass('pg_temp.left_over'), (select string_agg(it, '') from pg_listening_channels() it), \
    (select string_agg(name, '') from pg_prepared_statements where from_sql))";

async fn assert_isolated(server: &PostgresServer, node: Postgres, expected: &str) {
    let cluster: Cluster<Postgres> = probed([node.pool_size(1)]).await;
    for (way, sql) in (0..4).flat_map(|way| MISCHIEF.map(|sql| (way, sql))) {
        let has_run = &Notify::new();
        let call = cluster.key(&1).write(|mut db| async move {
            match way {
                0 => sqlx::query(sql).execute(db).await.map(drop),
                1 => (&mut *db).execute(sql).await.map(drop),
                2 => {
                    let mut tx = db.begin().await?;
                    tx.execute(sql).await?;
                    tx.commit().await
                }
                _ => {
                    (&mut *db).execute(sql).await?;
                    has_run.notify_one();
                    pending().await
                }
            }
        });
        tokio::select! {
            result = call => result.unwrap(),
            () = has_run.notified() => {}
        }
        assert_eq!(
            select(&cluster, STATE).await.unwrap(),
            expected,
            "{way}: {sql}"
        );
    }
    let locks = "select count(*) from pg_locks where locktype = 'advisory'";
    eventually("no lock is left", async || server.sql(locks).await == "0").await;
    assert_never_blamed(&cluster, "a");
}

fn hooked(url: &str) -> Postgres {
    let node = Postgres::new(in_schema(url, "shop")).unwrap();
    node.after_connect(|db| {
        Box::pin(async { db.execute("set app.tenant = 'own'").await.map(drop) })
    })
}

#[tokio::test]
#[ignore = "needs Postgres"]
async fn a_session_is_reset_to_what_the_url_and_the_hook_set_and_then_used_again() {
    let server = PostgresServer::start().await;
    server.sql(SCHEMA).await;
    let proxy = server.proxy().await;
    let node = hooked(&server.url_via(&proxy));
    assert_isolated(&server, node, "postgres postgres shop UTC own").await;
    assert!(proxy.connections() < 20, "{}", proxy.connections());
}

#[tokio::test]
#[ignore = "needs Postgres and PgBouncer"]
async fn no_state_is_left_behind_a_pooler() {
    for mode in ["session", "transaction"] {
        let server = PostgresServer::builder().setting("timezone", "Europe/Paris");
        let server = server.start().await;
        server.sql(SCHEMA).await;
        let pooler = PgBouncer::start(&server, mode, &[]).await;
        let plain = Postgres::new(pooler.url()).unwrap();
        assert_isolated(
            &server,
            hooked(&pooler.url()),
            "postgres postgres shop UTC own",
        )
        .await;
        assert_isolated(&server, plain, "postgres postgres public UTC").await;
        let options: PgConnectOptions = pooler.url().parse().unwrap();
        let pool = PgPoolOptions::new().connect_lazy_with(options.extra_float_digits(None));
        let borrowing = Postgres::from_pool(pool);
        assert_isolated(&server, borrowing, "postgres postgres public UTC").await;
    }
}

#[tokio::test]
#[ignore = "needs Postgres"]
async fn the_applications_pool_gets_no_state_and_keeps_what_its_hook_set() {
    let server = PostgresServer::start().await;
    server.sql(SCHEMA).await;
    let proxy = server.proxy().await;
    let node = |options: PgPoolOptions| {
        let pool = options
            .max_connections(1)
            .connect_lazy(&server.url_via(&proxy));
        Postgres::from_pool(pool.unwrap())
    };
    assert_isolated(
        &server,
        node(PgPoolOptions::new()),
        "postgres postgres public UTC",
    )
    .await;
    assert!(proxy.connections() < 30, "{}", proxy.connections());

    let hooked = PgPoolOptions::new().after_connect(|db, _| {
        Box::pin(async { db.execute("set app.tenant = 'own'").await.map(drop) })
    });
    assert_isolated(&server, node(hooked), "postgres postgres public UTC own").await;
}

#[tokio::test]
#[ignore = "needs Postgres"]
async fn statements_that_a_caller_has_discarded_fail_no_later_transaction() {
    let server = PostgresServer::start().await;
    let cluster = probed([super::node(&server).pool_size(1)]).await;
    for _ in 0..2 {
        let write = cluster.key(&1).write(|mut db| async move {
            let mut tx = db.begin().await?;
            sqlx::query("select $1").bind(1).execute(&mut *tx).await?;
            tx.commit().await
        });
        write.await.unwrap();
        execute(&cluster, "discard all").await.unwrap();
    }
}
