//! Redis replication.

use std::time::Duration;

use shardis::{
    Cluster, Error, HealthProbe, ProbeOutcome, ProbeStatus, ReadPreference, Role,
    redis::{
        Lease, Redis,
        redis::{AsyncCommands, RedisResult},
    },
};
use shardis_harness::{RedisServer, eventually};

use super::{LAG_LIMIT, cut_off, late, level, pair, reads_survive, replica_is};
use crate::support::*;

async fn servers() -> (RedisServer, RedisServer) {
    let primary = RedisServer::start().await;
    primary.command(&["SET", "n", "1"]).await;
    let replica = RedisServer::builder().replica_of(&primary).start().await;
    (primary, replica)
}

fn node(server: &RedisServer) -> Redis {
    let node = Redis::new(server.url()).unwrap();
    node.connect_timeout(NEVER).degraded_after(NEVER)
}

async fn get(mut db: Lease) -> RedisResult<Option<i64>> {
    db.get("n").await
}

async fn increment(cluster: &Cluster<Redis>) -> Result<i64, Error> {
    let call = cluster.key(&1);
    call.write(|mut db| async move { db.incr("n", 1).await })
        .await
}

/// The number of the node that serves a read which prefers a fresh replica.
async fn fresh_read(cluster: &Cluster<Redis>) -> u32 {
    let query = cluster.all().read_preference(ReadPreference::PreferReplica);
    let answer = query.max_lag(LAG_LIMIT).read(get).await.unwrap();
    answer.coverage().replies()[0].node().number()
}

#[tokio::test]
#[ignore = "needs Redis"]
async fn no_read_fails_as_the_primary_dies_and_writes_follow_a_promotion() {
    let (primary, replica) = servers().await;
    let cluster = pair(node(&primary), node(&replica), options()).await;
    let read = async || {
        let answer = cluster.all().read(get).await?;
        assert_eq!(answer.value()[0].1, Some(1));
        Ok(answer.coverage().replies()[0].node().number())
    };
    reads_survive(read, || primary.kill()).await;
    assert_kind!(increment(&cluster).await.unwrap_err(), ShardUnavailable);

    replica.command(&["REPLICAOF", "NO", "ONE"]).await;
    eventually("writes follow", async || increment(&cluster).await.is_ok()).await;
    assert_eq!(replica.command(&["GET", "n"]).await, "2");
}

#[tokio::test]
#[ignore = "needs Redis"]
async fn two_primaries_get_no_writes() {
    let (primary, replica) = servers().await;
    let cluster = pair(node(&primary), node(&replica), options()).await;
    replica.command(&["REPLICAOF", "NO", "ONE"]).await;
    replica_is(&cluster, "promoted", |r| r.role() == Some(Role::Primary)).await;
    let error = increment(&cluster).await.unwrap_err();
    assert_kind!(error, ShardUnavailable);
    assert_says(error, "claim to be primary");
    for server in [&primary, &replica] {
        assert_eq!(server.command(&["GET", "n"]).await, "1");
    }
}

#[tokio::test]
#[ignore = "needs Redis"]
async fn a_paused_replica_is_left_out_until_it_catches_up() {
    let (primary, replica) = servers().await;
    let custom = node(&replica).probe_with(|_| Box::pin(async { Ok(ProbeOutcome::healthy()) }));
    let cluster = pair(node(&primary), custom, options()).await;
    replica_is(&cluster, "level", level).await;
    assert_eq!(fresh_read(&cluster).await, 1);

    replica
        .command(&["CLIENT", "PAUSE", "3600000", "WRITE"])
        .await;
    increment(&cluster).await.unwrap();
    let report = replica_is(&cluster, "late", late).await;
    assert_says(report.description(), "lagging");
    assert_eq!(fresh_read(&cluster).await, 0);

    replica.command(&["CLIENT", "UNPAUSE"]).await;
    replica_is(&cluster, "level", level).await;
    assert_eq!(fresh_read(&cluster).await, 1);
}

#[tokio::test]
#[ignore = "needs Redis"]
async fn a_quiet_primary_is_no_lag_until_its_ping_is_overdue() {
    let (primary, replica) = servers().await;
    let patient = node(&replica).primary_ping_period(NEVER);
    let impatient = node(&replica).primary_ping_period(Duration::from_secs(1));
    let cluster = pair(node(&primary), impatient, options()).await;
    let period = "repl-ping-replica-period";
    primary.command(&["CONFIG", "SET", period, "3600"]).await;
    let report = replica_is(&cluster, "cut off", cut_off).await;
    assert_says(report.description(), "silent for");
    assert_eq!(fresh_read(&cluster).await, 0);
    let idle = ProbeOutcome::healthy().with_role(Role::Replica);
    assert_eq!(patient.probe().await, idle.with_lag(Duration::ZERO));

    primary.command(&["CONFIG", "SET", period, "1"]).await;
    replica_is(&cluster, "level", level).await;
    primary.kill();
    replica_is(&cluster, "cut off", cut_off).await;
}

#[tokio::test]
#[ignore = "needs Redis"]
async fn a_replica_that_has_never_synced_serves_nothing() {
    let primary = RedisServer::start().await;
    primary.command(&["SET", "n", "1"]).await;
    let link = primary.proxy().await;
    link.refuse().await;
    let replica = RedisServer::builder()
        .setting("masterauth", RedisServer::PASSWORD)
        .setting("replicaof", format!("127.0.0.1 {}", link.port()));
    let replica = replica.start().await;
    let outcome = node(&replica).probe().await;
    assert_eq!(outcome.status(), ProbeStatus::Unhealthy);
    assert_says(outcome.description(), "never synced");

    // Not even before enough probes have failed to eject it.
    let cluster = pair(node(&primary), node(&replica), options()).await;
    for _ in 0..10 {
        let query = cluster
            .key(&1)
            .read_preference(ReadPreference::PreferReplica);
        assert_eq!(query.read(get).await.unwrap(), Some(1));
    }
    link.mend().await;
    replica_is(&cluster, "level", level).await;
    assert_eq!(fresh_read(&cluster).await, 1);
}
