//! Order, fairness, bounds, and what becomes of an event that is not acknowledged.

use std::{sync::Arc, time::Duration};

use shardis_core::HealthStatus;
use shardis_query::Cluster;
use tokio::time::Instant;

use super::{log::Log, rig::*};
use crate::{Feed, FeedOptions, Start};

#[tokio::test(start_paused = true)]
async fn shards_take_turns_and_each_keeps_its_order() {
    let rig = Rig::<2>::new();
    rig.logs[0].write([0]);
    let mut feed = rig.start().await;
    rig.logs[0].write(1..=4);
    wait(0).await;
    rig.logs[1].write(5..=6);
    wait(0).await;
    assert_eq!(
        drain(&mut feed).await,
        ["a 1", "b 5", "a 2", "b 6", "a 3", "a 4"]
    );
}

#[tokio::test(start_paused = true)]
async fn an_event_that_does_not_fit_is_handed_over_in_its_place() {
    let rig = Rig::<1>::new();
    let mut feed = rig.start().await;
    rig.logs[0].write(["1", "true", "2"]);
    assert_eq!(drain(&mut feed).await, ["a 1", "a raw true", "a 2"]);
}

#[tokio::test(start_paused = true)]
async fn a_hung_shard_and_an_unacknowledged_one_hold_up_no_other() {
    let rig = Rig::<3>::new();
    let mut feed = rig
        .start_with(FeedOptions::default().max_unacknowledged(2))
        .await;
    rig.logs[0].script().hangs = true;
    rig.logs[1].write(0..100);
    let _kept = [next(&mut feed).await, next(&mut feed).await];

    let start = Instant::now();
    for number in 0..10 {
        rig.logs[2].write([number]);
        let delivery = next(&mut feed).await;
        assert_eq!(show(&delivery), format!("c {number}"));
        delivery.ack();
    }
    assert_eq!(start.elapsed(), Duration::ZERO);
}

#[tokio::test(start_paused = true)]
async fn a_stalled_consumer_stops_the_reading_and_loses_nothing() {
    let rig = Rig::<1>::new();
    let mut feed = rig.start().await;
    rig.logs[0].write(0..30_000);
    wait(600).await;
    assert_eq!(stream(&feed, "a").events(), 2000);

    let mut kept = Vec::new();
    for _ in 0..10_000 {
        kept.push(next(&mut feed).await);
    }
    wait(600).await;
    assert_eq!(stream(&feed, "a").unacknowledged(), 10_000);
    kept.into_iter().for_each(|delivery| delivery.ack());
    assert_eq!(drain(&mut feed).await.len(), 20_000);
}

#[tokio::test(start_paused = true)]
async fn large_events_stop_the_reading_sooner() {
    let rig = Rig::<1>::new();
    let feed = rig.start().await;
    for _ in 0..10 {
        rig.logs[0].write([" ".repeat(6 << 20)]);
        wait(1).await;
    }
    assert_eq!(stream(&feed, "a").events(), 3);
}

#[tokio::test(start_paused = true)]
async fn a_dropped_event_comes_again_with_all_after_it() {
    let rig = Rig::<1>::new();
    let mut feed = rig.start().await;
    rig.logs[0].write(1..=4);
    next(&mut feed).await.ack();
    let (second, third) = (next(&mut feed).await, next(&mut feed).await);
    drop(second);
    wait(0).await;
    let health = stream(&feed, "a");
    assert_eq!(health.status(), Some(HealthStatus::Degraded));
    assert!(
        health
            .last_error()
            .unwrap()
            .contains("without acknowledging")
    );

    let again = next(&mut feed).await;
    assert_eq!(show(&again), "a 2");
    // Its receipt is from before the rewind, and must not settle anything now.
    third.ack();
    again.ack();
    wait(10).await;
    assert_eq!(rig.saved("a").await, 2);
    assert_eq!(drain(&mut feed).await, ["a 3", "a 4"]);
}

#[tokio::test(start_paused = true)]
async fn what_a_server_replays_after_a_reconnect_is_dropped() {
    let rig = Rig::<1>::new();
    let (mut feed, log) = (rig.start().await, &rig.logs[0]);
    log.write([7, 7, 7]);
    assert_eq!(drain(&mut feed).await.len(), 3);
    log.refuse();
    wait(1).await;
    log.script().replays = 2;
    log.write([8]);
    log.mend();
    assert_eq!(drain(&mut feed).await, ["a 8"]);
    assert_eq!(counts(&feed).duplicates, 2);
}

#[tokio::test(start_paused = true)]
async fn the_feed_follows_shards_and_nodes_as_they_come_and_go() {
    let rig = Rig::<2>::new();
    let mut feed = rig.start().await;
    let (moved, added) = (Log::new(), Log::new());
    let topology = Cluster::builder("orders").shard("a", moved.clone());
    rig.cluster
        .swap(topology.shard("c", added.clone()).data_has_moved())
        .unwrap();
    added.write([3]);
    assert_eq!(drain(&mut feed).await, ["c 3"]);
    moved.write([1]);
    assert_eq!(drain(&mut feed).await, ["a 1"]);
    assert_eq!(held(&feed), "ac");
    assert_eq!(feed.health().streams().len(), 2);
    assert!(rig.record("b").await["owner"].is_null());
}

#[tokio::test(start_paused = true)]
async fn dropping_the_feed_checkpoints_and_ends_every_task() {
    let rig = Rig::<2>::new();
    let mut feed = rig.start().await;
    rig.logs[0].write(1..=2);
    next(&mut feed).await.ack();
    let shared = Arc::downgrade(&feed.handle().0);
    drop(feed);
    wait(0).await;
    assert_eq!(shared.strong_count(), 0);
    assert_eq!(drain(&mut rig.start().await).await, ["a 2"]);
}

#[tokio::test(start_paused = true)]
async fn the_feed_ends_with_its_cluster() {
    let rig = Rig::<1>::new();
    let mut feed = rig.start().await;
    rig.cluster.shutdown(secs(1)).await;
    assert!(feed.recv().await.is_none());
    assert_eq!(feed.shutdown().await, Ok(()));
}

#[tokio::test(start_paused = true)]
async fn a_name_or_option_that_cannot_work_is_refused_by_name() {
    let rig = Rig::<1>::new();
    let options = FeedOptions::default;
    for (options, named) in [
        (options().max_unacknowledged(0), "max_unacknowledged"),
        (
            options().checkpoint_interval(secs(0)),
            "checkpoint_interval",
        ),
        (options().retry_delay(secs(0)), "retry_delay"),
        (options().max_retry_delay(secs(1)), "max_retry_delay"),
        (
            options().max_resubscribe_delay(secs(1)),
            "max_resubscribe_delay",
        ),
        (options().jitter(f64::NAN), "jitter"),
        (options().jitter(10.0), "jitter"),
        (options().lease_duration(Duration::MAX), "lease_duration"),
        (options().timeout(secs(1)), "timeout"),
    ] {
        let error = rig
            .builder()
            .options(options)
            .start(Start::Now)
            .await
            .unwrap_err();
        assert!(
            error
                .to_string()
                .starts_with(&format!("feed \"cache\": {named} must")),
            "{error}"
        );
    }
    let nameless = Feed::<u32, Log>::builder("", &rig.cluster, rig.store.clone());
    let error = nameless.start(Start::Now).await.unwrap_err();
    assert!(error.to_string().contains("its name must have"), "{error}");
}

#[tokio::test(start_paused = true)]
async fn the_largest_options_overflow_nothing() {
    let (rig, long) = (Rig::<1>::new(), Duration::MAX);
    let options = FeedOptions::default()
        .max_unacknowledged(usize::MAX)
        .checkpoint_interval(long)
        .checkpoint_events(usize::MAX)
        .duplicate_events(usize::MAX)
        .duplicate_window(long)
        .timeout(long)
        .retries(u32::MAX)
        .retry_delay(long)
        .max_retry_delay(long)
        .drain_timeout(long)
        .final_checkpoint_timeout(long);
    let mut feed = rig.start_with(options).await;
    rig.logs[0].write([1]);
    assert_eq!(drain(&mut feed).await, ["a 1"]);
    rig.logs[0].refuse();
    wait(60).await;
    assert_eq!(feed.shutdown().await, Ok(()));
    assert_eq!(rig.saved("a").await, 1);
}

#[tokio::test(start_paused = true)]
async fn a_shard_that_joins_just_before_a_shutdown_loses_nothing() {
    let rig = Rig::<1>::new();
    let (feed, added) = (rig.start().await, Log::new());
    let topology = Cluster::builder("orders").shard("a", rig.logs[0].clone());
    rig.cluster
        .swap(topology.shard("b", added.clone()).data_has_moved())
        .unwrap();
    added.write([1]);
    feed.shutdown().await.unwrap();
    assert_eq!(drain(&mut rig.start().await).await, ["b 1"]);
}
