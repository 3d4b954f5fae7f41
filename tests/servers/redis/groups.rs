//! Groups under Sentinel whose replica is ill, or whose sentinels have been set up anew.

use shardis::{Cluster, ReadPreference, redis::Redis};
use shardis_harness::{RedisGroup, RedisServer, eventually};

use super::{get, node_at, set};
use crate::support::*;

async fn tell_all(group: &RedisGroup, verb: &str, rest: &[&str]) {
    for sentinel in group.sentinels() {
        sentinel
            .command(&[&["SENTINEL", verb, RedisGroup::NAME], rest].concat())
            .await;
    }
}

/// Once its reads go to the replica, of which the sentinels will not soon give up.
async fn reading_from_replica() -> (RedisGroup, Cluster<Redis>) {
    let group = RedisGroup::start().await;
    group.until_following(1).await;
    tell_all(&group, "SET", &["down-after-milliseconds", "3600000"]).await;
    let cluster = Cluster::builder("orders").shard("a", node_at(group.url(0)));
    let cluster = cluster
        .read_preference(ReadPreference::PreferReplica)
        .timeout(SHORT * 30);
    let cluster = cluster.build().unwrap();
    eventually("the replica serves", async || {
        get(&cluster, "k").await.unwrap();
        group.servers()[1].info("keyspace_misses").await != "0"
    })
    .await;
    (group, cluster)
}

#[tokio::test]
#[ignore = "needs Redis"]
async fn a_replica_that_refuses_reads_costs_no_call() {
    let (group, cluster) = reading_from_replica().await;
    let replica = &group.servers()[1];
    replica
        .command(&[
            "CONFIG",
            "SET",
            "replica-serve-stale-data",
            "no",
            "masterauth",
            "wrong",
        ])
        .await;
    replica.command(&["CLIENT", "KILL", "TYPE", "master"]).await;
    for _ in 0..10 {
        get(&cluster, "k").await.unwrap();
    }
    set(&cluster, "k", "v").await.unwrap();
    assert_never_blamed(&cluster, "a");
}

#[tokio::test]
#[ignore = "needs Redis"]
async fn a_replica_that_freezes_costs_the_read_that_finds_out() {
    let (group, cluster) = reading_from_replica().await;
    group.servers()[1].freeze();
    let _ = get(&cluster, "k").await;
    for _ in 0..30 {
        get(&cluster, "k").await.unwrap();
        tokio::time::sleep(SHORT).await;
    }
}

#[tokio::test]
#[ignore = "needs Redis"]
async fn sentinels_that_were_set_up_anew_after_a_failover_are_followed() {
    let (group, cluster) = reading_from_replica().await;
    let reaches = async |server: &RedisServer, key| {
        set(&cluster, key, "v").await.is_ok()
            && server.info("role").await == "master"
            && server.command(&["EXISTS", key]).await == "1"
    };
    let failover = async || {
        group.sentinels()[0]
            .try_command(&["SENTINEL", "FAILOVER", RedisGroup::NAME])
            .await
    };
    eventually("a failover begins", async || failover().await.is_ok()).await;
    group.until_following(0).await;
    eventually("it is followed", async || {
        reaches(&group.servers()[1], "first").await
    })
    .await;

    let new = RedisServer::start().await;
    tell_all(&group, "REMOVE", &[]).await;
    tell_all(
        &group,
        "MONITOR",
        &["127.0.0.1", &new.port().to_string(), "2"],
    )
    .await;
    tell_all(&group, "SET", &["auth-pass", RedisServer::PASSWORD]).await;
    eventually("writes reach the new server", async || {
        reaches(&new, "second").await
    })
    .await;
}
