//! Whatever breaks while writers run, every acknowledged write reaches a consumer.

use std::os::unix::process::ExitStatusExt;

use rustix::process::Signal;
use shardis_harness::{EtcdServer, eventually};

use crate::checkpoints::Checkpoint;
use crate::consumer::Consumer;
use crate::shards::{IDS, Shards};

/// Short enough to wait out, and long enough for a loaded machine to renew it.
const LEASE_MS: u32 = 4000;

/// Servers, with writers whose events are reaching a consumer. Shard `a` has `members` members.
async fn flowing(members: usize) -> (Shards, EtcdServer, Consumer) {
    let (mut shards, etcd) = tokio::join!(Shards::start(members), EtcdServer::start());
    let consumer = another(&shards, &etcd).await;
    shards.start_writing();
    shards.flow_to(&consumer, &IDS).await;
    (shards, etcd, consumer)
}

async fn another(shards: &Shards, etcd: &EtcdServer) -> Consumer {
    Consumer::start(&shards.args(("--etcd", &etcd.url()), LEASE_MS)).await
}

#[tokio::test]
#[ignore = "needs MongoDB and etcd"]
async fn a_killed_consumer_s_successor_goes_on_from_its_checkpoint() {
    let (shards, etcd, mut first) = flowing(1).await;
    // The first of these saves may have been on its way before any event was acknowledged.
    let mut checkpoint = Checkpoint::of("a", &etcd);
    checkpoint.advances().await;
    checkpoint.advances().await;

    let status = first.end(Signal::KILL).await;
    assert_eq!(status.signal(), Some(Signal::KILL.as_raw()));
    shards.take_writes().await;

    let second = another(&shards, &etcd).await;
    shards.flow_to(&second, &IDS).await;
    shards.assert_none_lost(&[&first, &second]).await;
    assert!(second.keys("a")[0] > 1, "it began again from the start");
}

#[tokio::test]
#[ignore = "needs MongoDB and etcd"]
async fn a_restarted_shard_loses_nothing_and_holds_up_no_other() {
    let (shards, _etcd, consumer) = flowing(1).await;
    let server = &shards.sets[0].members()[0];

    server.kill();
    eventually("the stream is seen to fail", async || {
        consumer.get("/health").await.contains("active_failing")
    })
    .await;
    shards.flow_to(&consumer, &["b"]).await;

    server.restart().await;
    shards.flow_to(&consumer, &IDS).await;
    consumer.logs("is being read again").await;
    shards.assert_each_once(&[&consumer]).await;
}

#[tokio::test]
#[ignore = "needs MongoDB and etcd"]
async fn a_primary_that_steps_down_loses_nothing() {
    let (shards, _etcd, consumer) = flowing(3).await;
    let set = &shards.sets[0];
    assert_eq!(set.primary().await, Some(0));

    set.step_down().await;
    assert_eq!(set.primary().await, None);
    shards.flow_to(&consumer, &["b"]).await;
    set.elect(1).await;
    shards.flow_to(&consumer, &IDS).await;

    // A cursor outlives a step-down, so only this makes the feed resume on another member.
    set.members()[0].kill();
    shards.flow_to(&consumer, &IDS).await;
    shards.assert_each_once(&[&consumer]).await;
}

#[tokio::test]
#[ignore = "needs MongoDB and etcd"]
async fn a_store_that_is_down_past_the_lease_pauses_the_feed_and_loses_nothing() {
    let (shards, etcd, consumer) = flowing(1).await;
    let readiness_is = async |status: &str| {
        let start = format!("HTTP/1.0 {status}");
        let answers = async || consumer.get("/readyz").await.starts_with(&start);
        eventually(&format!("/readyz answers {status}"), answers).await;
    };
    readiness_is("200").await;

    etcd.stop().await;
    readiness_is("503").await;
    let health = consumer.get("/health").await;
    assert!(health.contains("the checkpoint store fails"), "{health}");
    eventually("writes go on and nothing is printed", async || {
        let before = consumer.lines().len();
        shards.take_writes().await;
        consumer.lines().len() == before
    })
    .await;

    etcd.restart().await;
    shards.flow_to(&consumer, &IDS).await;
    readiness_is("200").await;
    Checkpoint::of("a", &etcd).advances().await;
    shards.assert_each_once(&[&consumer]).await;
}

#[tokio::test]
#[ignore = "needs MongoDB and etcd"]
async fn a_consumer_frozen_past_its_lease_moves_no_checkpoint_back_and_gets_a_share_again() {
    let (shards, etcd, frozen) = flowing(1).await;
    let other = another(&shards, &etcd).await;
    let [shard, _] = shards.shared_by(&frozen, &other).await;

    frozen.signal(Signal::STOP);
    shards.flow_to(&other, &IDS).await;
    let (reached, passed) = (frozen.last_key(shard), other.last_key(shard));
    // The first of these saves may have been on its way before `passed` was acknowledged.
    let mut checkpoint = Checkpoint::of(shard, &etcd);
    checkpoint.advances().await;
    checkpoint.advances().await;

    frozen.signal(Signal::CONT);
    let thaw = async {
        frozen.logs("has been taken over").await;
        shards.shared_by(&frozen, &other).await
    };
    checkpoint.watch_during(thaw).await;
    checkpoint.advances().await;

    // It may finish the one event that it had in hand.
    let mut late = frozen.keys(shard);
    late.retain(|key| (reached + 2..passed).contains(key));
    assert!(late.is_empty(), "it printed {late:?} with no lease");
    shards.assert_none_lost(&[&frozen, &other]).await;
}
