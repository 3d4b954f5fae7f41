//! Lost history, invalidation, rescans, silence and lag.

use std::time::Duration;

use shardis_core::HealthStatus::{Degraded, Healthy};

use super::rig::*;
use crate::{FeedOptions, Start};

/// A shard whose checkpoint is from before its first three entries, which it no longer has.
async fn left_behind() -> Rig<1> {
    let rig = Rig::new();
    rig.start().await.shutdown().await.unwrap();
    rig.logs[0].write(1..=3);
    rig.logs[0].lose_history();
    rig.logs[0].script().attempts.clear();
    rig
}

#[tokio::test(start_paused = true)]
async fn a_checkpoint_older_than_the_history_gives_one_notice_and_no_retry() {
    let rig = left_behind().await;
    let mut feed = rig.start().await;
    let notice = next(&mut feed).await;
    assert_eq!(show(&notice), "a HistoryLost");
    rig.logs[0].write([4]);
    assert_eq!(drain(&mut feed).await, ["a 4"]);
    assert!(stream(&feed, "a").is_stale());
    assert_eq!(
        (feed.health().status(), rig.saved("a").await),
        (Degraded, 0)
    );

    notice.ack();
    wait(5).await;
    assert_eq!((feed.health().status(), rig.saved("a").await), (Healthy, 4));
    assert_eq!(rig.logs[0].script().attempts.len(), 2);
    assert_eq!((counts(&feed).gaps, counts(&feed).retry_failures), (1, 0));
}

#[tokio::test(start_paused = true)]
async fn a_notice_that_was_not_acknowledged_comes_again() {
    let rig = left_behind().await;
    let mut feed = rig.start().await;
    drop(next(&mut feed).await);
    let _kept = next(&mut feed).await;
    feed.shutdown().await.unwrap_err();
    assert_eq!(drain(&mut rig.start().await).await, ["a HistoryLost"]);
}

#[tokio::test(start_paused = true)]
async fn an_invalidation_gives_one_notice_in_its_place() {
    let rig = Rig::<1>::new();
    let mut feed = rig.start().await;
    rig.logs[0].write([1]);
    rig.logs[0].invalidate();
    rig.logs[0].write([2]);
    next(&mut feed).await.ack();
    feed.shutdown().await.unwrap();
    assert_eq!(
        drain(&mut rig.start().await).await,
        ["a Invalidated", "a 2"]
    );
}

#[tokio::test(start_paused = true)]
async fn a_rescan_outlasts_a_failure_and_the_changes_since_its_start_follow() {
    let rig = left_behind().await;
    let options = FeedOptions::default().max_unacknowledged(2);
    let builder = rig.builder().options(options).rescan(true);
    let mut feed = builder.start(Start::Fail).await.unwrap();
    wait(0).await;
    rig.logs[0].refuse();
    rig.logs[0].write([4]);
    assert_eq!(drain(&mut feed).await, ["a HistoryLost", "a scanned 1"]);
    assert!(stream(&feed, "a").is_stale());
    assert_eq!(rig.saved("a").await, 0);

    rig.logs[0].mend();
    wait(180).await;
    let rest = ["a scanned 2", "a scanned 3", "a scanned 4", "a done", "a 4"];
    assert_eq!(drain(&mut feed).await, rest);
    assert!(!stream(&feed, "a").is_stale());
    assert_eq!((counts(&feed).gaps, counts(&feed).rescans), (1, 1));
}

#[tokio::test(start_paused = true)]
async fn a_history_that_is_lost_at_every_try_is_retried_with_backoff() {
    let rig = left_behind().await;
    rig.logs[0].script().replays = 1;
    let feed = rig.start().await;
    wait(10).await;
    assert_eq!(rig.logs[0].script().attempts.len(), 4);
    assert_eq!(stream(&feed, "a").consecutive_failures(), 3);
}

#[tokio::test(start_paused = true)]
async fn a_collection_that_is_quiet_for_an_hour_has_no_gap_no_lag_and_a_fresh_checkpoint() {
    let rig = Rig::<1>::new();
    let mut feed = rig.start().await;
    rig.logs[0].write([1]);
    drain(&mut feed).await;
    let before = rig.record("a").await;
    wait(3600).await;
    let health = stream(&feed, "a");
    assert_eq!(
        (health.lag(), health.events_per_second()),
        (Duration::ZERO, 0.0)
    );
    assert_eq!(feed.health().status(), Healthy);
    assert_ne!(rig.record("a").await["position"], before["position"]);

    rig.logs[0].write(2..=3);
    assert_eq!(drain(&mut feed).await, ["a 2", "a 3"]);
    assert_eq!((counts(&feed).silences, counts(&feed).gaps), (1, 0));
}

#[tokio::test(start_paused = true)]
async fn lag_is_the_age_of_the_oldest_unacknowledged_event() {
    let rig = Rig::<1>::new();
    rig.start().await.shutdown().await.unwrap();
    rig.logs[0].write([1]);
    wait(20).await;
    let mut feed = rig.start().await;
    let kept = next(&mut feed).await;
    wait(9).await;
    assert_eq!(feed.health().lag().as_secs(), 29);
    assert!(!stream(&feed, "a").is_lagging());
    wait(1).await;
    assert!(stream(&feed, "a").is_lagging());
    assert_eq!(
        feed.health().to_string(),
        "cache: degraded (a lags by 30 s)"
    );
    kept.ack();
    assert_eq!(
        feed.health().to_string(),
        "cache: healthy (reading 1 of 1 shards)"
    );
}

#[tokio::test(start_paused = true)]
async fn the_rate_is_that_of_the_last_seconds() {
    let rig = Rig::<1>::new();
    let feed = rig.start().await;
    for _ in 0..300 {
        rig.logs[0].write([1]);
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    assert_eq!(feed.health().events_per_second().round(), 10.0);
}
