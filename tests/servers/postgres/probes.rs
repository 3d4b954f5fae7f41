//! Probes that the user has replaced.

use shardis::{HealthStatus, ProbeOutcome, Role};
use shardis_harness::PostgresServer;

use super::{node, select};
use crate::support::*;

#[tokio::test]
#[ignore = "needs Postgres"]
async fn a_probe_statement_decides_the_status() {
    let server = PostgresServer::start().await;
    let node = node(&server).probe_statement("select from ready");
    let cluster = build([node.degraded_after(NEVER)], options());
    let report = eject(&cluster, "a").await;
    assert_says(report.description(), r#"relation "ready" does not exist"#);
    server.sql("create table ready ()").await;
    becomes(&cluster, "a", HealthStatus::Healthy).await;
}

#[tokio::test]
#[ignore = "needs Postgres"]
async fn a_probe_closure_gives_its_own_outcome() {
    let server = PostgresServer::start().await;
    let node = node(&server).probe_with(|db| {
        Box::pin(async {
            let backlog: i32 = sqlx::query_scalar("select 12").fetch_one(db).await?;
            Ok(ProbeOutcome::degraded(format!("{backlog} jobs behind")))
        })
    });
    let report = report(&probed([node]).await, "a");
    assert_eq!(report.status(), HealthStatus::Degraded);
    assert_says(report.description(), "12 jobs behind");
    assert_eq!(report.role(), Some(Role::Primary));
}

#[tokio::test]
#[ignore = "needs Postgres"]
async fn a_slow_probe_degrades_a_node_that_still_serves() {
    let server = PostgresServer::start().await;
    let node = node(&server).probe_statement("select pg_sleep(0.15)");
    let cluster = probed([node.degraded_after(SHORT)]).await;
    assert_eq!(select(&cluster, "select 'ok'").await.unwrap(), "ok");
    let report = report(&cluster, "a");
    assert_eq!(report.status(), HealthStatus::Degraded);
    assert_says(report.description(), "slow probe");
}
