//! The waits between attempts.

use tokio::time::Instant;

use super::{log::Log, rig::*};
use crate::{FeedErrorKind, FeedOptions, StreamPhase, source::Trouble};

/// The seconds from each attempt to the next.
fn waits(log: &Log) -> Vec<f64> {
    let between = |pair: &[Instant]| (pair[1] - pair[0]).as_secs_f64();
    log.script().attempts.windows(2).map(between).collect()
}

fn exact() -> FeedOptions {
    FeedOptions::default().jitter(0.0)
}

#[tokio::test(start_paused = true)]
async fn fifteen_retries_double_from_two_seconds_to_three_minutes_with_jitter() {
    let rig = Rig::<1>::new();
    rig.logs[0].refuse();
    let feed = rig.start().await;
    wait(2000).await;
    let plain = [2., 4., 8., 16., 32., 64., 128.]
        .into_iter()
        .chain([180.; 8]);
    let shares: Vec<f64> = plain
        .zip(waits(&rig.logs[0]))
        .map(|(plain, real)| real / plain)
        .collect();
    assert_eq!(shares.len(), 15);
    assert!(
        shares.iter().all(|share| (0.9..1.101).contains(share)),
        "{shares:?}"
    );
    assert!(
        shares.iter().any(|share| (share - 1.0).abs() > 0.01),
        "{shares:?}"
    );
    assert!(waits(&rig.logs[0])[15] <= 30.001, "the supervisor's turn");
    assert_eq!((counts(&feed).max_retries, counts(&feed).restarts), (1, 1));
}

#[tokio::test(start_paused = true)]
async fn a_terminal_error_ends_the_stream_at_once_and_is_resubscribed_for_a_day() {
    let rig = Rig::<1>::new();
    let log = &rig.logs[0];
    log.script().fails = Some(Trouble::Terminal("authentication failed".into()));
    let mut feed = rig.start_with(exact()).await;
    let first = error(&mut feed).await;
    assert_eq!(first.kind(), FeedErrorKind::Config);
    assert_eq!(
        first.to_string(),
        "feed cache, shard a: authentication failed"
    );
    assert_eq!(stream(&feed, "a").phase(), StreamPhase::Terminated);
    assert_eq!(
        (counts(&feed).non_retryable, counts(&feed).retry_failures),
        (1, 0)
    );

    wait(30 * 3600).await;
    let waits = waits(log);
    assert_eq!(waits[..7], [30., 60., 120., 240., 480., 600., 600.]);
    assert!((86_400.0..87_000.0).contains(&waits.iter().sum::<f64>()));
    assert_eq!(error(&mut feed).await.kind(), FeedErrorKind::GaveUp);
}

#[tokio::test(start_paused = true)]
async fn a_stream_that_opens_and_always_fails_backs_off_and_counts_each_failure() {
    let rig = Rig::<1>::new();
    rig.logs[0].script().fails_reads = true;
    let feed = rig.start_with(exact()).await;
    wait(20).await;
    assert_eq!(waits(&rig.logs[0]), [3., 5., 9.]);
    assert_eq!(stream(&feed, "a").consecutive_failures(), 4);
}

#[tokio::test(start_paused = true)]
async fn each_timeout_in_a_row_gives_the_server_twice_as_long() {
    let rig = Rig::<1>::new();
    rig.logs[0].script().hangs = true;
    let _feed = rig.start_with(exact()).await;
    wait(300).await;
    assert_eq!(waits(&rig.logs[0]), [32., 64., 128.]);
}

#[tokio::test(start_paused = true)]
async fn a_shard_that_the_cluster_sees_recover_is_retried_at_once() {
    let given_up = exact().retries(0).resubscribe_for(secs(0));
    for options in [exact().retry_delay(secs(180)), given_up] {
        let rig = Rig::<1>::new();
        let (feed, log) = (rig.start_with(options).await, &rig.logs[0]);
        wait(1).await;
        log.refuse();
        log.script().probe_fails = true;
        wait(60).await;
        log.mend();
        log.script().probe_fails = false;
        let mut events = rig.cluster.subscribe();
        assert!(
            futures::StreamExt::next(&mut events)
                .await
                .unwrap()
                .status()
                .serves()
        );
        let recovered = Instant::now();
        wait(0).await;
        assert_eq!(log.script().attempts[1..], [recovered]);
        assert_eq!(stream(&feed, "a").consecutive_failures(), 0);
    }
}

#[tokio::test(start_paused = true)]
async fn an_event_that_is_always_dropped_comes_ever_more_slowly() {
    let rig = Rig::<1>::new();
    let mut feed = rig.start_with(exact()).await;
    rig.logs[0].write([1]);
    for _ in 0..4 {
        drop(next(&mut feed).await);
    }
    assert_eq!(waits(&rig.logs[0]), [2., 4., 8.]);
}
