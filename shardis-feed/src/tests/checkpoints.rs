//! When checkpoints are saved, what they hold, and what happens when they cannot be.

use std::time::{Duration, SystemTime};

use shardis_core::HealthStatus::{Degraded, Healthy, Unhealthy};
use tokio::time::{Instant, sleep};

use super::{
    rig::*,
    store::{Line, Way},
};
use crate::{
    CheckpointStore, Feed, FeedErrorKind, Start,
    position::Position,
    record::{self, Checkpoint, Presence, Subject},
};

#[tokio::test(start_paused = true)]
async fn a_checkpoint_never_passes_an_unacknowledged_event() {
    let rig = Rig::<1>::new();
    let mut feed = rig.start().await;
    rig.logs[0].write(0..3);
    next(&mut feed).await.ack();
    let second = next(&mut feed).await;
    next(&mut feed).await.ack();
    wait(60).await;
    assert_eq!(rig.saved("a").await, 1);
    second.ack();
    wait(5).await;
    assert_eq!(rig.saved("a").await, 3);
}

#[tokio::test(start_paused = true)]
async fn one_is_saved_after_five_seconds_or_a_thousand_events() {
    let rig = Rig::<1>::new();
    let mut feed = rig.start().await;
    rig.logs[0].write(0..1001);
    for _ in 0..999 {
        next(&mut feed).await.ack();
    }
    wait(1).await;
    assert_eq!(rig.saved("a").await, 0);
    next(&mut feed).await.ack();
    wait(0).await;
    assert_eq!(rig.saved("a").await, 1000);

    next(&mut feed).await.ack();
    wait(4).await;
    assert_eq!(rig.saved("a").await, 1000);
    wait(1).await;
    assert_eq!(rig.saved("a").await, 1001);
}

#[tokio::test(start_paused = true)]
async fn a_shard_that_is_down_at_the_first_start_loses_nothing_when_it_comes_up() {
    let rig = Rig::<2>::new();
    rig.logs[0].script().hangs = true;
    let began = Instant::now();
    let mut feed = rig.start().await;
    assert_eq!(began.elapsed(), secs(3));
    rig.logs[0].script().hangs = false;
    rig.logs[0].write([1]);
    assert_eq!(drain(&mut feed).await, ["a 1"]);
}

#[tokio::test(start_paused = true)]
async fn a_given_time_is_saved_at_once_and_a_checkpoint_comes_before_it() {
    let rig = Rig::<1>::new();
    let at = |seconds| Start::At(SystemTime::UNIX_EPOCH + secs(seconds));
    rig.logs[0].refuse();
    for seconds in [1_800_000_000, 1_900_000_000] {
        let feed = rig.builder().start(at(seconds)).await.unwrap();
        assert_eq!(
            rig.record("a").await["position"]["at"]["seconds"],
            1_800_000_000
        );
        feed.shutdown().await.unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn told_to_fail_a_shard_with_no_checkpoint_gives_one_error() {
    let rig = Rig::<1>::new();
    let mut feed = rig.builder().start(Start::Fail).await.unwrap();
    assert_eq!(error(&mut feed).await.kind(), FeedErrorKind::NoCheckpoint);
    rig.logs[0].write([1]);
    assert!(drain(&mut feed).await.is_empty());
    assert_eq!(feed.health().status(), Unhealthy);
}

#[tokio::test(start_paused = true)]
async fn an_unusable_checkpoint_is_an_error_and_is_left_until_it_is_mended() {
    let good = include_str!("golden/checkpoint-v1.jsonl")
        .lines()
        .nth(1)
        .unwrap();
    for (record, cause) in [
        (good[..40].to_owned(), "it is damaged"),
        (good.replace(":1,", ":2,"), "it has version 2"),
        (
            good.replace(
                r#""at":{"seconds":1800000000,"increment":7}"#,
                r#""after":"00""#,
            ),
            "its token is damaged",
        ),
        (good.replace("items", "users"), "collection \"users\""),
    ] {
        let rig = Rig::<2>::new();
        rig.put("a", &record).await;
        let mut feed = rig.start().await;
        let error = error(&mut feed).await;
        assert_eq!(
            (error.kind(), error.shard().as_str()),
            (FeedErrorKind::BadCheckpoint, "a")
        );
        assert!(error.to_string().contains(cause), "{error}");

        rig.logs.iter().for_each(|log| log.write([1]));
        assert_eq!(drain(&mut feed).await, ["b 1"]);
        let kept = rig.store.load(NAME, "shard/a").await.unwrap().unwrap();
        assert_eq!(kept.value(), record);
        rig.put("a", good).await;
        assert_eq!(drain(&mut feed).await, ["a 1"]);
        assert_eq!(feed.health().status(), Healthy);
    }
}

#[test]
fn records_of_version_one_are_read_and_written_as_they_always_were() {
    let after = Position::After([0x82, 0, 0xff].into());
    let at = Position::At {
        seconds: 1_800_000_000,
        increment: 7,
    };
    let expected = [(None, after, Some("pod-1")), (Some("items"), at, None)];
    let mut lines = include_str!("golden/checkpoint-v1.jsonl").lines();
    for ((collection, position, owner), line) in expected.into_iter().zip(&mut lines) {
        let subject = Subject {
            cluster: "orders".into(),
            collection: collection.map(Into::into),
        };
        let checkpoint = Checkpoint {
            place: position.into(),
            owner: owner.map(Into::into),
            lease: secs(15),
        };
        assert_eq!(checkpoint.write(&subject), line);
        assert_eq!(Checkpoint::read(line, &subject), Ok(checkpoint));
    }
    let instance = lines.next().unwrap();
    let subject = Subject {
        cluster: "orders".into(),
        collection: None,
    };
    let presence = || Presence {
        lease: secs(15),
        view: subject.view(&["a".into(), "b".into()].into()),
        reach: None,
    };
    assert_eq!(presence().write(), instance);
    assert_eq!(Presence::read(instance), Some(presence()));
    assert_eq!(record::shard_key(&"a".into()), "shard/a");
    assert_eq!(record::instance_key("pod-1"), "instance/pod-1");
}

#[tokio::test(start_paused = true)]
async fn while_the_store_is_down_the_feed_says_so_and_pauses_with_its_lease() {
    for way in [
        Way::Refusing,
        Way::Hanging,
        Way::LosingReplies,
        Way::Panicking,
    ] {
        let rig = Rig::<1>::new();
        let (mut feed, line) = rig.start_on_line().await;
        line.set(way);
        wait(11).await;
        assert_eq!(feed.health().status(), Degraded, "{way:?}");
        assert!(feed.health().store_error().is_some());
        rig.logs[0].write(1..=2);
        next(&mut feed).await.ack();

        wait(5).await;
        assert!(drain(&mut feed).await.is_empty());
        assert_eq!(feed.health().status(), Unhealthy);
        assert!(feed.health().description().starts_with("paused"));

        line.set(Way::Open);
        assert_eq!(drain(&mut feed).await, ["a 2"]);
        assert_eq!((feed.health().status(), rig.saved("a").await), (Healthy, 2));
    }
}

#[tokio::test(start_paused = true)]
async fn a_store_that_is_down_at_the_start_loses_nothing() {
    let rig = Rig::<1>::new();
    let line = Line::to(&rig.store);
    line.set(Way::Refusing);
    let builder = Feed::builder(NAME, &rig.cluster, line.clone());
    let mut feed = builder.start(Start::Now).await.unwrap();
    assert_eq!(feed.health().store_error(), Some("connection refused"));
    rig.logs[0].write([1]);
    wait(60).await;
    assert_eq!(feed.health().status(), Unhealthy);
    line.set(Way::Open);
    assert_eq!(drain(&mut feed).await, ["a 1"]);
}

#[tokio::test(start_paused = true)]
async fn a_record_that_the_store_has_lost_is_put_back() {
    let rig = Rig::<1>::new();
    let mut feed = rig.start().await;
    rig.logs[0].write([1]);
    let kept = next(&mut feed).await;
    for entry in rig.store.list(NAME).await.unwrap() {
        rig.store
            .delete(NAME, entry.key(), entry.revision())
            .await
            .unwrap();
    }
    kept.ack();
    assert!(drain(&mut feed).await.is_empty());
    assert_eq!(rig.saved("a").await, 1);
}

#[tokio::test(start_paused = true)]
async fn a_shutdown_waits_for_acknowledgements_and_then_nothing_comes_twice() {
    let rig = Rig::<1>::new();
    let mut feed = rig.start().await;
    rig.logs[0].write(1..=2);
    let (first, began) = (next(&mut feed).await, Instant::now());
    tokio::spawn(async {
        sleep(secs(9)).await;
        first.ack();
    });
    assert_eq!(feed.shutdown().await, Ok(()));
    assert_eq!(began.elapsed(), secs(9));
    assert!(feed.recv().await.is_none());
    assert_eq!(rig.store.list(NAME).await.unwrap().len(), 1);

    let mut feed = rig.start().await;
    assert_eq!(show(&next(&mut feed).await), "a 2");
    assert_eq!(
        began.elapsed(),
        secs(9),
        "a released shard is taken at once"
    );
}

#[tokio::test(start_paused = true)]
async fn a_shutdown_takes_ten_seconds_and_five_at_most_and_says_what_it_left() {
    for (way, took, kind) in [
        (Way::Open, 10, FeedErrorKind::Unacknowledged),
        (Way::Hanging, 15, FeedErrorKind::Unsaved),
    ] {
        let rig = Rig::<1>::new();
        let (mut feed, line) = rig.start_on_line().await;
        rig.logs[0].write([1]);
        let (_kept, began) = (next(&mut feed).await, Instant::now());
        line.set(way);
        assert_eq!(feed.shutdown().await.unwrap_err().kind(), kind);
        assert_eq!(began.elapsed(), Duration::from_secs(took));
        assert_eq!(drain(&mut rig.start().await).await, ["a 1"]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_shutdown_says_so_if_no_start_was_ever_saved_or_the_shard_has_been_taken() {
    let rig = Rig::<1>::new();
    let line = Line::to(&rig.store);
    line.set(Way::Refusing);
    let feed = Feed::<u32, _>::builder(NAME, &rig.cluster, line)
        .start(Start::Now)
        .await
        .unwrap();
    let error = feed.shutdown().await.unwrap_err();
    assert!(
        error.to_string().contains("the next start will skip"),
        "{error}"
    );

    let (mut first, line) = rig.start_on_line().await;
    line.set(Way::Refusing);
    rig.logs[0].write([1]);
    next(&mut first).await.ack();
    let mut second = rig.start().await;
    let _again = next(&mut second).await;
    line.set(Way::Open);
    assert_eq!(
        first.shutdown().await.unwrap_err().kind(),
        FeedErrorKind::Unsaved
    );
}
