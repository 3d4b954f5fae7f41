//! `--shard` on real Postgres servers.

use futures::future::join_all;
use shardis_harness::PostgresServer;

use crate::run::{EVERYTHING, Running, assert_shows_in_order, finish, sample};

const TABLES: &str = "select tablename from pg_tables where schemaname = 'public' order by 1";

async fn start(count: usize) -> (Vec<PostgresServer>, Vec<String>) {
    let servers = join_all((0..count).map(|_| PostgresServer::start())).await;
    let urls = servers.iter().map(PostgresServer::url).collect();
    (servers, urls)
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn it_touches_only_its_own_table_and_drops_it() {
    let server = PostgresServer::builder().setting("log_statement", "mod");
    let servers = join_all([server.clone().start(), server.start()]).await;
    let mut log_starts = Vec::new();
    for server in &servers {
        server.sql("create table orders as select 7 as id").await;
        log_starts.push(server.log().len());
    }

    let urls: Vec<_> = servers.iter().map(PostgresServer::url).collect();
    let output = finish(sample(&urls).args(["--rounds", "2"]), 0).await;
    assert_shows_in_order(
        &output,
        &[
            EVERYTHING,
            "from 2 of 2 shards",
            "Round 2",
            "from every shard",
        ],
    );
    assert!(!output.contains(PostgresServer::PASSWORD), "{output}");

    for (server, start) in servers.iter().zip(log_starts) {
        let log = server.log();
        let is_write = |line: &&str| line.contains("statement: ") || line.contains("execute ");
        let writes: Vec<_> = log[start..].lines().filter(is_write).collect();
        assert!(
            !writes.is_empty()
                && writes
                    .iter()
                    .all(|line| line.contains(" shardis_health_sample")),
            "{writes:#?}"
        );
        assert_eq!(server.sql(TABLES).await, "orders");
        assert_eq!(server.sql("select * from orders").await, "7");
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn it_shows_a_server_stop_and_start_until_ctrl_c() {
    let (servers, urls) = start(2).await;
    let mut sample = Running::start(&urls);
    sample.wait_for(EVERYTHING).await;

    servers[1].kill();
    sample
        .wait_for(&format!(":{}/postgres unhealthy", servers[1].port()))
        .await;
    sample.wait_for("best-effort ~ partial").await;
    sample.wait_for("without b: skipped").await;
    sample.wait_for("strict ✗ error").await;

    servers[1].restart().await;
    sample
        .wait_for(&format!("strict ✓ complete {EVERYTHING}"))
        .await;
    assert!(sample.interrupt().await);
    for server in &servers {
        assert_eq!(server.sql(TABLES).await, "");
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_server_that_starts_late_or_loses_its_table_is_filled() {
    let (servers, urls) = start(2).await;
    servers[0].stop().await;
    let mut sample = Running::start(&urls);
    sample.wait_for("from 1 of 2 shards").await;

    servers[0].restart().await;
    sample
        .wait_for(&format!("at least 75% ✓ complete {EVERYTHING}"))
        .await;

    servers[0].sql("drop table shardis_health_sample").await;
    sample.wait_for("best-effort ✗ error").await;
    sample.wait_for(EVERYTHING).await;
    assert!(sample.hang_up().await);
    assert_eq!(servers[0].sql(TABLES).await, "");
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_wrong_password_is_named_and_not_shown() {
    let server = PostgresServer::start().await;
    let wrong = server.url().replace(PostgresServer::PASSWORD, "hunter2");
    let output = finish(sample(&[wrong]).args(["--rounds", "1"]), 0).await;
    assert_shows_in_order(
        &output,
        &["best-effort ✗ error", "password authentication failed"],
    );
    assert!(!output.contains("hunter2"), "{output}");
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_user_who_may_not_create_the_table_is_told_so() {
    let server = PostgresServer::start().await;
    let password = PostgresServer::PASSWORD;
    server
        .sql(&format!("create user guest password '{password}'"))
        .await;
    server
        .sql("revoke create on schema public from public")
        .await;
    let url = server.url().replace("//postgres:", "//guest:");
    let output = finish(&mut sample(&[url]), 1).await;
    assert_shows_in_order(
        &output,
        &["cannot fill shardis_health_sample", "permission denied"],
    );
}
