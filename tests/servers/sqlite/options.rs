//! URLs, hooks and probes.

use std::time::Duration;

use shardis::{HealthStatus, ProbeOutcome, sqlite::Sqlite};
use sqlx::Executor;

use super::{execute, node, select};
use crate::support::*;

#[test]
fn a_malformed_url_is_explained() {
    for (url, cause) in [
        ("postgres://app:s3cret@127.0.0.1/db", "scheme `postgres`"),
        ("sqlite://a.db?mode=often", "mode"),
        ("a.db", "no scheme"),
    ] {
        let error = Sqlite::new(url).unwrap_err();
        assert_says(&error, cause);
        assert!(!format!("{error:?}").contains("s3cret"));
    }
}

#[tokio::test]
async fn huge_options_work() {
    let node = node(":memory:").pool_size(usize::MAX);
    let node = node.busy_timeout(Duration::MAX);
    let cluster = probed([node.connect_timeout(Duration::MAX)]).await;
    assert_eq!(select(&cluster, "select 1").await.unwrap(), 1);
}

#[tokio::test]
async fn the_hook_runs_on_new_connections() {
    let node = node(":memory:").after_connect(|db| {
        Box::pin(async { db.execute("pragma cache_size = 77").await.map(drop) })
    });
    let cluster = probed([node]).await;
    assert_eq!(select(&cluster, "pragma cache_size").await.unwrap(), 77);
}

#[tokio::test]
async fn a_probe_statement_decides_the_status() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("a.db");
    let cluster = probed([node(&path).probe_statement("select * from ready")]).await;
    assert_says(eject(&cluster, "a").await.description(), "no such table");
    let other = probed([node(&path)]).await;
    execute(&other, "create table ready (n)").await.unwrap();
    becomes(&cluster, "a", HealthStatus::Healthy).await;
}

#[tokio::test]
async fn a_slow_probe_degrades_the_node() {
    let node = node(":memory:").degraded_after(SHORT).probe_with(|_| {
        Box::pin(async {
            tokio::time::sleep(SHORT * 2).await;
            Ok(ProbeOutcome::healthy())
        })
    });
    let report = report(&probed([node]).await, "a");
    assert_eq!(report.status(), HealthStatus::Degraded);
    assert_says(report.description(), "slow probe");
}
