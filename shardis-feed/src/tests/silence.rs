//! A feed that delivers nothing shows it, whatever the cause.

use shardis_core::{
    HealthStatus::{Degraded, Healthy, Unhealthy},
    MonitoredFeed,
};

use super::{rig::*, store::Way};
use crate::{FeedHandle, Start, StreamReason, source::Trouble};

#[track_caller]
fn assert_shows(feed: &FeedHandle, least_lag: u64) {
    let health = feed.health();
    assert_eq!(health.status(), Unhealthy, "{health}");
    assert!(health.lag() >= secs(least_lag), "{health:?}");
    assert!(feed.0.trouble().is_some());
}

#[tokio::test(start_paused = true)]
async fn an_event_that_is_dropped_ten_times_is_ten_failures_until_it_is_acknowledged() {
    let rig = Rig::<1>::new();
    let mut feed = rig.start().await;
    rig.logs[0].write([1]);
    for _ in 0..10 {
        drop(next(&mut feed).await);
    }
    let again = next(&mut feed).await;
    assert_eq!(stream(&feed, "a").consecutive_failures(), 10);
    assert_shows(&feed.handle(), 600);
    again.ack();
    assert_eq!(stream(&feed, "a").consecutive_failures(), 0);
    assert_eq!(
        (feed.health().status(), counts(&feed).recoveries),
        (Healthy, 1)
    );
}

#[tokio::test(start_paused = true)]
async fn so_is_a_scanned_document_though_those_before_it_are_acknowledged() {
    let rig = Rig::<1>::new();
    let mut feed = rig.builder().rescan(true).start(Start::Now).await.unwrap();
    rig.logs[0].invalidate();
    assert_eq!(show(&next(&mut feed).await), "a Invalidated");
    rig.logs[0].write(1..=2);
    for _ in 0..9 {
        next(&mut feed).await.ack();
        next(&mut feed).await.ack();
        assert_eq!(show(&next(&mut feed).await), "a scanned 2");
    }
    let _notice = next(&mut feed).await;
    assert_eq!(stream(&feed, "a").consecutive_failures(), 10);
    assert_shows(&feed.handle(), 600);
}

#[tokio::test(start_paused = true)]
async fn a_consumer_that_acknowledges_nothing_is_stalled_and_a_slow_one_only_lags() {
    let rig = Rig::<1>::new();
    let mut feed = rig.start().await;
    rig.logs[0].write(1..=9);
    for _ in 0..5 {
        wait(200).await;
        assert_eq!(feed.health().status(), Degraded);
        next(&mut feed).await.ack();
    }
    wait(300).await;
    assert_eq!(stream(&feed, "a").reason(), Some(StreamReason::Stalled));
    assert_shows(&feed.handle(), 1299);
    drain(&mut feed).await;
    assert_eq!(feed.health().status(), Healthy);
}

#[tokio::test(start_paused = true)]
async fn a_feed_that_was_dropped_falls_ever_further_behind() {
    let rig = Rig::<1>::new();
    let feed = rig.start().await;
    rig.logs[0].write([1]);
    wait(20).await;
    let handle = feed.handle();
    drop(feed);
    wait(100).await;
    assert_shows(&handle, 120);
}

#[tokio::test(start_paused = true)]
async fn so_does_one_that_has_paused_whether_or_not_it_holds_a_shard() {
    let rig = Rig::<1>::new();
    let instances = [rig.start_on_line().await, rig.start_on_line().await];
    instances
        .iter()
        .for_each(|(_, line)| line.set(Way::Refusing));
    wait(100).await;
    assert_eq!(
        stream(&instances[0].0, "a").reason(),
        Some(StreamReason::Paused)
    );
    instances
        .iter()
        .for_each(|(feed, _)| assert_shows(&feed.handle(), 80));
}

#[tokio::test(start_paused = true)]
async fn one_shard_that_refuses_degrades_a_feed_and_all_make_it_unhealthy() {
    let rig = Rig::<2>::new();
    let feed = rig.start().await;
    for (log, status) in rig.logs.iter().zip([Degraded, Unhealthy]) {
        log.script().fails = Some(Trouble::Terminal("authentication failed".into()));
        wait(1).await;
        assert_eq!(feed.health().status(), status);
    }
    // Nor does an attempt that is under way make it look better.
    rig.logs.iter().for_each(|log| log.script().hangs = true);
    wait(40).await;
    assert_shows(&feed.handle(), 40);
}

#[tokio::test(start_paused = true)]
async fn cursors_that_open_and_never_read_do_not_pass_for_health() {
    let rig = Rig::<1>::new();
    rig.logs[0].script().fails_reads = true;
    let feed = rig.start().await;
    wait(60).await;
    for _ in 0..200 {
        assert_shows(&feed.handle(), 59);
        wait(1).await;
    }
}
