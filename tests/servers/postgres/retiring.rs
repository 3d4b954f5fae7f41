//! Connections that have outlived the truth about them.

use std::{
    sync::{Arc, Mutex},
    time::Duration,
};

use futures::future::join_all;
use shardis::{
    Cluster, Error, HealthReason, HealthStatus, PeriodicPolicy,
    postgres::{Credentials, Postgres},
};
use shardis_harness::{PostgresServer, eventually};
use sqlx::postgres::PgSslMode;
use tokio::{sync::Barrier, time::sleep};

use super::{execute, node, select};
use crate::support::*;

const PID: &str = "select pg_backend_pid()::text";

/// Runs a query inside a transaction on so many connections at once.
async fn on_many(
    cluster: &Cluster<Postgres>,
    count: usize,
    sql: &'static str,
) -> Result<(), Error> {
    let all_leased = &Barrier::new(count);
    let one = |_| {
        cluster.key(&1).write(|mut db| async move {
            all_leased.wait().await;
            sqlx::query(sql)
                .execute(&mut *db.begin().await?)
                .await
                .map(drop)
        })
    };
    join_all((0..count).map(one)).await.into_iter().collect()
}

#[tokio::test]
#[ignore = "needs Postgres"]
async fn writes_resume_once_a_name_that_led_to_a_standby_leads_to_the_primary() {
    let primary = PostgresServer::start().await;
    primary.sql("create table t ()").await;
    let standby = PostgresServer::builder().standby_of(&primary).start().await;
    let name = primary.proxy().await;
    let writer = || Postgres::new(primary.url_via(&name)).unwrap();
    let alone = probed([writer()]).await;

    name.lead_to(standby.port());
    let paired = Cluster::builder("orders")
        .shard("a", writer())
        .replica("a", node(&standby));
    let paired = paired
        .health(PeriodicPolicy::new(options()))
        .build()
        .unwrap();
    paired.probe_now().await;
    for cluster in [&alone, &paired] {
        let refused = on_many(cluster, 1, "insert into t select").await;
        assert_kind!(refused.unwrap_err(), ShardUnavailable);
    }

    name.lead_to(primary.port());
    sleep(SHORT * 3).await;
    execute(&alone, "insert into t select").await.unwrap();
    let writes = async || execute(&paired, "insert into t select").await.is_ok();
    eventually("writes resume", writes).await;
}

#[tokio::test]
#[ignore = "needs Postgres"]
async fn connections_that_fall_silent_cost_no_call_once_a_probe_or_a_call_knows() {
    let server = PostgresServer::start().await;
    let proxy = server.proxy().await;
    for by_probe in [true, false] {
        let node = Postgres::new(server.url_via(&proxy)).unwrap();
        let cluster = build([node], options().probe_timeout(SHORT * 20));
        cluster.probe_now().await;
        on_many(&cluster, 6, "select").await.unwrap();
        sleep(SHORT * 3).await;
        proxy.forget_open();
        if by_probe {
            cluster.probe_now().await;
        } else {
            let first = cluster.key(&1).timeout(SHORT * 5);
            first
                .read(|db| sqlx::query(PID).execute(db))
                .await
                .unwrap_err();
        }
        for _ in 0..6 {
            promptly(select(&cluster, PID)).await.unwrap();
        }
    }
}

#[tokio::test]
#[ignore = "needs Postgres"]
async fn renewed_certificate_files_are_read_again_and_a_swap_keeps_the_node() {
    let server = PostgresServer::builder().tls().start().await;
    let describe = || {
        let node = node(&server).tls_mode(PgSslMode::VerifyFull);
        Cluster::builder("orders").shard("a", node.tls_root_certificate(server.ca_path()))
    };
    let cluster = describe().build().unwrap();
    let pid = select(&cluster, PID).await.unwrap();
    cluster.swap(describe()).unwrap();
    assert_eq!(select(&cluster, PID).await.unwrap(), pid);

    server.renew_certificates().await;
    eventually("it serves", async || select(&cluster, PID).await.is_ok()).await;
}

#[tokio::test]
#[ignore = "needs Postgres"]
async fn nothing_cached_outlives_a_change_of_a_column_or_a_type() {
    #[derive(sqlx::Type)]
    #[sqlx(type_name = "mood", rename_all = "lowercase")]
    enum Mood {
        Calm,
    }

    let server = PostgresServer::start().await;
    let schema =
        "create type mood as enum ('calm'); create table t as select 1 as n, 'calm'::mood m";
    server.sql(schema).await;
    let cluster = probed([node(&server).pool_size(1)]).await;
    for change in [
        "select",
        "alter table t alter n type bigint",
        "alter type mood rename to old; create type mood as enum ('calm'); \
         alter table t alter m type mood using m::text::mood",
        "drop table t; drop type mood; create type mood as enum ('calm'); \
         create table t as select 1::bigint as n, 'calm'::mood m",
    ] {
        server.sql(change).await;
        let read = cluster.key(&1).read(|mut db| async move {
            let query = sqlx::query("select n from t where m = $1").bind(Mood::Calm);
            query.fetch_one(&mut *db.begin().await?).await
        });
        assert!(read.await.is_ok(), "{change}");
    }

    // A mistake that looks the same does not cost a connection each time.
    let mistake = async || select(&cluster, "select no_such()").await.unwrap_err();
    mistake().await;
    let pid = select(&cluster, PID).await.unwrap();
    mistake().await;
    sleep(SHORT).await;
    assert_eq!(select(&cluster, PID).await.unwrap(), pid);
}

#[tokio::test]
#[ignore = "needs Postgres"]
async fn a_refused_login_reaches_the_probe_and_a_new_token_mends_it() {
    let server = PostgresServer::start().await;
    server.sql("create role app login password 'first'").await;
    let token = Arc::new(Mutex::new(Ok("first")));
    let fetch = {
        let token = token.clone();
        move || {
            let token: Result<_, &str> = *token.lock().unwrap();
            async move { token.map(|token| Credentials::password(token).user("app")) }
        }
    };
    let cluster = probed([node(&server).credentials_with(fetch)]).await;
    assert_eq!(report(&cluster, "a").status(), HealthStatus::Healthy);

    server.sql("alter role app password 'second'").await;
    assert_says(
        select(&cluster, PID).await.unwrap_err(),
        "password authentication failed",
    );
    assert_eq!(
        eject(&cluster, "a").await.reason(),
        HealthReason::Misconfigured
    );

    *token.lock().unwrap() = Err("the vault is sealed");
    cluster.probe_now().await;
    assert_says(
        report(&cluster, "a").last_error().unwrap(),
        "the vault is sealed",
    );

    *token.lock().unwrap() = Ok("second");
    becomes(&cluster, "a", HealthStatus::Healthy).await;
    assert_eq!(
        select(&cluster, "select current_user::text").await.unwrap(),
        "app"
    );
}

#[tokio::test]
#[ignore = "needs Postgres"]
async fn a_connection_has_a_longest_life_and_a_longest_idle_time() {
    let server = PostgresServer::start().await;
    let short = Duration::from_millis(300);
    let busy = probed([node(&server).max_lifetime(short)]).await;
    let first = select(&busy, PID).await.unwrap();
    let is_new = async || select(&busy, PID).await.unwrap() != first;
    eventually("it is replaced", is_new).await;

    let idle = probed([node(&server).idle_timeout(short)]).await;
    let pid = select(&idle, PID).await.unwrap();
    let open = format!("select count(*) from pg_stat_activity where pid = {pid}");
    eventually("it is closed", async || server.sql(&open).await == "0").await;
}
