//! How many connections a server sees, and a server that takes no writes.

use std::time::Duration;

use futures::future::join_all;
use shardis::{Cluster, HealthStatus, PeriodicPolicy, postgres::Postgres};
use shardis_harness::{PgBouncer, PostgresServer, eventually};
use sqlx::{Connection, Executor, postgres::PgPoolOptions};

use super::{execute, in_schema, node, select};
use crate::support::*;

const CLIENTS: &str =
    "select count(*) - 1 from pg_stat_activity where backend_type = 'client backend'";

#[tokio::test]
#[ignore = "needs Postgres and PgBouncer"]
async fn commits_that_hang_keep_no_more_than_the_documented_connections() {
    for mode in [None, Some("session"), Some("transaction")] {
        let server = PostgresServer::start().await;
        server.sql("create table t ()").await;
        server
            .sql("alter system set synchronous_standby_names = gone")
            .await;
        server.restart().await;
        let pooler = match mode {
            Some(mode) => Some(PgBouncer::start(&server, mode, &[]).await),
            None => None,
        };
        let url = pooler.as_ref().map_or_else(|| server.url(), PgBouncer::url);
        let cluster = probed([Postgres::new(url).unwrap().pool_size(2)]).await;
        let hung = "select count(*) from pg_stat_activity where wait_event = 'SyncRep'";
        let mut most = 0;
        for _ in 0..20 {
            let write = cluster.key(&1).timeout(SHORT);
            write
                .write(|db| db.execute("insert into t select"))
                .await
                .unwrap_err();
            most = most.max(server.sql(hung).await.parse().unwrap());
        }
        assert!((1..=4).contains(&most), "{mode:?}: {most}");
        eventually("none is left", async || server.sql(hung).await == "0").await;
        select(&cluster, "select ''").await.unwrap();
    }
}

async fn schemas(
    server: &PostgresServer,
    count: usize,
    set: fn(Postgres) -> Postgres,
) -> Cluster<Postgres> {
    let create = |n| format!("create schema s{n}; create table s{n}.t as select {n} as n;");
    server.sql(&String::from_iter((0..count).map(create))).await;
    let mut builder = Cluster::builder("orders").timeout(DEADLINE);
    for n in 0..count {
        let node = Postgres::new(in_schema(&server.url(), &format!("s{n}"))).unwrap();
        builder = builder.shard(
            n.to_string(),
            set(node.connect_timeout(NEVER).degraded_after(NEVER)),
        );
    }
    let policy = PeriodicPolicy::new(options().probe_timeout(DEADLINE));
    builder.health(policy).build().unwrap()
}

/// Fan-outs, bursts on a few shards and probes, all at once.
async fn assert_all_serve(cluster: &Cluster<Postgres>) {
    let count = cluster.health().shards().len() as i32;
    let query = || sqlx::query_scalar::<_, i32>("select n from t, pg_sleep(0.02)");
    let burst = async |n: i32| {
        let answer = cluster
            .shards([n.to_string()])
            .rows(|db| query().fetch_all(db))
            .await;
        assert_eq!(answer.unwrap().value(), &[n]);
    };
    let all = async |_| {
        let answer = cluster.all().rows(|db| query().fetch_all(db)).await;
        assert_eq!(answer.unwrap().value(), &Vec::from_iter(0..count));
    };
    for first in [0, 8] {
        let bursts = join_all((0..160).map(|call| burst(first + call % 8)));
        tokio::join!(bursts, join_all((0..2).map(all)), cluster.probe_now());
    }
    for shard in cluster.health().shards() {
        assert_eq!(shard.nodes()[0].last_error(), None, "{shard:?}");
    }
}

#[tokio::test]
#[ignore = "needs Postgres"]
async fn many_schemas_share_the_connections_of_one_server() {
    let server = PostgresServer::builder()
        .setting("max_connections", 100)
        .setting("log_connections", "on");
    let server = server.start().await;
    let cluster = schemas(&server, 256, |node| node).await;
    assert_all_serve(&cluster).await;
    assert_eq!(cluster.health().status(), HealthStatus::Healthy);
    assert!(server.sql(CLIENTS).await.parse::<u32>().unwrap() <= 75);
    let log = server.log();
    assert!(!log.contains("too many clients"));
    // They are handed over, and not closed and opened for each of the 2,000 calls and probes.
    assert!(log.matches("connection authorized").count() < 300);
}

#[tokio::test]
#[ignore = "needs Postgres"]
async fn schemas_with_hooks_keep_to_a_declared_budget() {
    let server = PostgresServer::start().await;
    let cluster = schemas(&server, 16, |node| {
        let node = node
            .after_connect(|db| Box::pin(async { db.execute("set app.x = 1").await.map(drop) }));
        node.server_connections(8).probe_statement("show app.x")
    });
    let cluster = cluster.await;
    assert_all_serve(&cluster).await;
    assert!(server.sql(CLIENTS).await.parse::<u32>().unwrap() <= 8);
}

#[tokio::test]
#[ignore = "needs Postgres"]
async fn idle_connections_give_way_on_a_server_that_others_have_filled() {
    let server = PostgresServer::builder()
        .setting("max_connections", 40)
        .start()
        .await;
    let cluster = schemas(&server, 32, |node| node).await;
    cluster.probe_now().await;
    let url = server.url();
    let others = join_all((0..24).map(|_| sqlx::PgConnection::connect(&url))).await;
    assert!(others.iter().all(Result::is_ok));
    assert_all_serve(&cluster).await;
}

#[tokio::test]
#[ignore = "needs Postgres"]
async fn a_wait_for_a_connection_that_others_hold_is_overload_and_no_timeout() {
    let server = PostgresServer::start().await;
    let pool = PgPoolOptions::new()
        .max_connections(1)
        .connect(&server.url())
        .await
        .unwrap();
    let _taken = pool.acquire().await.unwrap();
    let shared = || node(&server).server_connections(2);
    let cluster = probed([shared(), shared(), Postgres::from_pool(pool.clone())]).await;
    let hog = cluster.shards(["a"]).read(async |_db| {
        for shard in ["b", "c"] {
            let query = cluster.shards([shard]).timeout(Duration::from_secs(2));
            let error = query.write(|db| db.execute("select")).await.unwrap_err();
            assert_says(error, "overloaded (the pool had no free connection)");
        }
        Ok(())
    });
    hog.await.unwrap();
}

#[tokio::test]
#[ignore = "needs Postgres"]
async fn a_database_that_is_full_or_read_only_refuses_writes_plainly_and_serves_reads() {
    let server = PostgresServer::start().await;
    server.sql("create table t ()").await;
    let cluster = probed([node(&server)]).await;
    let read_only =
        probed([
            Postgres::new(server.url() + "?options=--default-transaction-read-only%3Don").unwrap(),
        ])
        .await;
    for _ in 0..10 {
        let full = execute(&cluster, "do $$ begin raise disk_full; end $$").await;
        assert_kind!(full.unwrap_err(), Overloaded);
        assert_kind!(
            execute(&read_only, "insert into t select")
                .await
                .unwrap_err(),
            Query
        );
    }
    for cluster in [&cluster, &read_only] {
        assert_eq!(
            select(cluster, "select count(*)::text from t")
                .await
                .unwrap(),
            "0"
        );
        assert_never_blamed(cluster, "a");
    }
    let failing = execute(&cluster, "do $$ begin raise io_error; end $$").await;
    assert_kind!(failing.unwrap_err(), ShardUnavailable);
}
