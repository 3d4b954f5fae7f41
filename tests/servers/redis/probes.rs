//! What the probe makes of a server in trouble, and what calls meet there.

use shardis::{
    Backend, Fault, HealthProbe, ProbeOutcome, ProbeStatus, Role,
    redis::{
        Redis,
        redis::{self, AsyncCommands},
    },
};
use shardis_harness::{RedisServer, eventually};

use super::{get, node, node_at, set};
use crate::support::*;

async fn probe_until(node: &Redis, status: ProbeStatus) -> ProbeOutcome {
    let found = async || node.probe().await.status() == status;
    eventually(&format!("the probe finds {status:?}"), found).await;
    node.probe().await
}

/// Writes are refused with `code`, however often, and reads go on.
async fn assert_only_reads_work(server: &RedisServer, code: &str) {
    let cluster = probed([node(server)]).await;
    for _ in 0..5 {
        assert_says(set(&cluster, "k", "v").await.unwrap_err(), code);
    }
    assert_eq!(get(&cluster, "k").await.unwrap(), None);
}

#[tokio::test]
#[ignore = "needs Redis"]
async fn a_replica_has_its_role_and_is_degraded_without_its_primary() {
    let primary = RedisServer::start().await;
    let replica = RedisServer::builder().replica_of(&primary).start().await;
    for (server, role) in [(&primary, Role::Primary), (&replica, Role::Replica)] {
        let found = node(server).probe().await;
        assert_eq!(found.status(), ProbeStatus::Healthy);
        assert_eq!(found.role(), Some(role));
    }
    primary.kill();
    let outcome = probe_until(&node(&replica), ProbeStatus::Degraded).await;
    assert_says(outcome.description(), "link to its primary is down");
    assert_only_reads_work(&replica, "READONLY").await;

    let mut db = node(&replica).lease().await.unwrap();
    let mut transaction = redis::pipe();
    let refused = transaction.atomic().set("k", "v").exec_async(&mut db).await;
    assert_eq!(Redis::classify(&refused.unwrap_err()), Fault::WrongRole);
}

#[tokio::test]
#[ignore = "needs Redis"]
async fn a_server_with_no_memory_left_is_degraded() {
    let server = RedisServer::start().await;
    server.command(&["CONFIG", "SET", "maxmemory", "1"]).await;
    let outcome = node(&server).probe().await;
    assert_eq!(outcome.status(), ProbeStatus::Degraded);
    assert_says(outcome.description(), "no memory left");
    assert_only_reads_work(&server, "OOM").await;
}

#[tokio::test]
#[ignore = "needs Redis"]
async fn a_server_that_cannot_save_is_degraded() {
    let server = RedisServer::builder().setting("save", "3600 1");
    let server = server.start().await;
    std::fs::create_dir(server.folder().join("dump.rdb")).unwrap();
    server.command(&["BGSAVE"]).await;
    let outcome = probe_until(&node(&server), ProbeStatus::Degraded).await;
    assert_says(outcome.description(), "the last snapshot failed");
    assert_only_reads_work(&server, "MISCONF").await;
}

#[tokio::test]
#[ignore = "needs Redis"]
async fn a_loading_server_is_unhealthy_and_gives_no_lease() {
    // Loading takes 100 s, and the server answers after each key.
    let server = RedisServer::builder()
        .setting("key-load-delay", 20_000)
        .setting("loading-process-events-interval-bytes", 1024)
        .setting("rdbcompression", "no");
    let server = server.start().await;
    let populate = ["DEBUG", "POPULATE", "5000", "key", "1024"];
    server.command(&populate).await;
    let node = node(&server);
    let outcome = tokio::select! {
        ended = server.try_command(&["DEBUG", "RELOAD"]) => panic!("loading ended: {ended:?}"),
        outcome = probe_until(&node, ProbeStatus::Unhealthy) => outcome,
    };
    assert_says(outcome.description(), "loading");
    assert_eq!(node.lease().await.unwrap_err().code(), Some("LOADING"));
}

#[tokio::test]
#[ignore = "needs Redis"]
async fn a_server_stuck_in_a_script_is_unhealthy() {
    let server = RedisServer::builder().setting("busy-reply-threshold", 10);
    let server = server.start().await;
    let node = node(&server);
    let outcome = tokio::select! {
        ended = server.try_command(&["EVAL", "while true do end", "0"]) => panic!("{ended:?}"),
        outcome = probe_until(&node, ProbeStatus::Unhealthy) => outcome,
    };
    assert_says(outcome.description(), "BUSY");
}

#[tokio::test]
#[ignore = "needs Redis"]
async fn a_user_who_may_not_read_info_is_served_and_can_probe_otherwise() {
    let server = RedisServer::builder().setting("user", "app on >pw ~* +@all -info");
    let server = server.start().await;
    let url = format!("redis://app:pw@127.0.0.1:{}", server.port());
    let outcome = node_at(&url).probe().await;
    assert_eq!(outcome.status(), ProbeStatus::Degraded);
    assert_says(outcome.description(), "cannot read INFO: NOPERM");

    let custom = node_at(&url)
        .probe_with(|db| Box::pin(async { db.ping().await.map(|()| ProbeOutcome::healthy()) }));
    assert_eq!(
        custom.probe().await,
        ProbeOutcome::healthy().with_role(Role::Primary)
    );
}

#[tokio::test]
#[ignore = "needs Redis"]
async fn a_slow_custom_probe_is_degraded_and_has_the_role() {
    let server = RedisServer::start().await;
    let node = node(&server).degraded_after(SHORT / 10).probe_with(|_| {
        Box::pin(async {
            tokio::time::sleep(SHORT).await;
            Ok(ProbeOutcome::healthy())
        })
    });
    let outcome = node.probe().await;
    assert_says(outcome.description(), "slow probe");
    assert_eq!(outcome.role(), Some(Role::Primary));
}
