//! A stream's status as its failures mount and age.

use shardis_core::HealthStatus::{self, Degraded, Healthy, Unhealthy};

use super::rig::*;
use crate::{FeedOptions, StreamPhase, source::Trouble};

fn verdict(feed: &Numbers) -> (u32, HealthStatus, &'static str) {
    let health = stream(feed, "a");
    // Its only stream is down, whatever that stream's own status.
    let is_down = health.phase() == StreamPhase::Terminated || health.consecutive_failures() >= 5;
    let of_feed = if is_down {
        Some(Unhealthy)
    } else {
        health.status()
    };
    assert_eq!(Some(feed.health().status()), of_feed);
    let reason = health.reason().unwrap().as_str();
    (
        health.consecutive_failures(),
        health.status().unwrap(),
        reason,
    )
}

fn exact() -> FeedOptions {
    FeedOptions::default().jitter(0.0).lag_limit(secs(9999))
}

#[tokio::test(start_paused = true)]
async fn an_active_stream_is_judged_by_its_failures_and_the_age_of_the_last() {
    let rig = Rig::<1>::new();
    let (feed, log) = (
        rig.start_with(exact().timeout(secs(9999))).await,
        &rig.logs[0],
    );
    wait(0).await;
    assert_eq!(verdict(&feed), (0, Healthy, "healthy"));
    log.refuse();
    for (failures, after) in [(1, 0), (2, 2), (3, 4), (4, 8)] {
        wait(after).await;
        assert_eq!(verdict(&feed), (failures, Degraded, "active_failing"));
    }
    wait(16).await;
    log.script().hangs = true;
    for (after, status, reason) in [
        (0, Unhealthy, "active_failing"),
        (299, Unhealthy, "active_failing"),
        (1, Degraded, "active_recovering"),
        (1499, Degraded, "active_recovering"),
        (1, Unhealthy, "active_stale"),
    ] {
        wait(after).await;
        assert_eq!(verdict(&feed), (5, status, reason));
    }
}

#[tokio::test(start_paused = true)]
async fn an_ended_stream_is_judged_by_the_age_of_its_outage() {
    let rig = Rig::<1>::new();
    let feed = rig.start_with(exact()).await;
    // An outage of yesterday's, with no event since, must not count toward today's.
    rig.logs[0].refuse();
    wait(1).await;
    rig.logs[0].mend();
    wait(3600).await;

    rig.logs[0].script().fails = Some(Trouble::Terminal("authentication failed".into()));
    wait(0).await;
    assert_eq!(verdict(&feed), (1, Degraded, "terminated_retrying"));
    wait(1799).await;
    assert_eq!(verdict(&feed), (7, Degraded, "terminated_retrying"));
    wait(1).await;
    assert_eq!(verdict(&feed), (7, Unhealthy, "terminated_stale"));

    feed.shutdown().await.unwrap();
    assert_eq!(stream(&feed, "a").status(), None);
    assert_eq!(
        feed.health().to_string(),
        "cache: unhealthy (it has stopped)"
    );
}

#[tokio::test(start_paused = true)]
async fn a_recovery_keeps_the_history_and_counts_at_the_first_event() {
    let rig = Rig::<1>::new();
    let (mut feed, log) = (rig.start_with(exact()).await, &rig.logs[0]);
    log.refuse();
    wait(10).await;
    let during = stream(&feed, "a");
    assert_eq!(
        (during.last_outage_end(), during.lag().as_secs()),
        (None, 10)
    );

    log.mend();
    wait(60).await;
    let after = stream(&feed, "a");
    assert_eq!(verdict(&feed), (0, Healthy, "healthy"));
    assert_eq!(after.last_error(), Some("connection refused"));
    assert_eq!(after.last_failure(), during.last_failure());
    assert_eq!(after.last_outage_start(), during.outage_since());
    assert_eq!(after.outage_since(), None);
    assert!(after.last_outage_start().is_some() && after.last_outage_end().is_some());
    assert_eq!(
        (counts(&feed).retry_failures, counts(&feed).recoveries),
        (3, 0)
    );

    for _ in 0..2 {
        log.write([1]);
        drain(&mut feed).await;
        assert_eq!(counts(&feed).recoveries, 1);
    }
}
