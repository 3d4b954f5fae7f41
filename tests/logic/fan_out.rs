//! Reads over many shards.

use std::time::Duration;

use serde_json::json;
use shardis::{
    Availability, ErrorKind, Fault, HealthStatus, NoOpPolicy, ProbeOutcome, ShardId,
    testing::{FakeError, Step},
};

use crate::rig::{Rig, gaps, ms, timed};

const BEST_EFFORT: Availability = Availability::best_effort();

#[tokio::test(start_paused = true)]
async fn values_come_in_declared_order_in_the_time_of_the_slowest() {
    let rig = Rig::new(3).await;
    rig.nodes[0].delay(ms(30));
    rig.nodes[1].delay(ms(20));
    let read = rig
        .shards(["c", "a", "b", "a"])
        .read(|db| db.query(|rows| rows[0]));
    let (answer, took) = timed(read).await;
    let (values, coverage) = answer.unwrap().into_parts();
    let expected = [("a", 0), ("b", 1), ("c", 2)].map(|(id, n)| (ShardId::new(id), n));
    assert_eq!((values, took), (expected.to_vec(), ms(30)));
    let times: Vec<_> = coverage.replies().iter().map(|r| r.elapsed()).collect();
    assert_eq!(times, [ms(30), ms(20), ms(0)]);
    assert_eq!(rig.calls(), [1, 1, 1]);
}

#[tokio::test]
async fn a_shards_time_includes_work_that_never_waits() {
    let rig = Rig::new(2).await;
    let work = |rows: &[_]| std::thread::sleep(ms(5) * u32::from(rows[0] == 1));
    let answer = rig.all().read(|db| db.query(work)).await.unwrap();
    let replies = answer.coverage().replies();
    assert!(replies[1].elapsed() >= replies[0].elapsed() + ms(5));
}

#[tokio::test(start_paused = true)]
async fn best_effort_with_every_shard_failing_is_an_error_with_every_cause() {
    let rig = Rig::new(3).await;
    rig.nodes[0].refuse();
    rig.nodes[1].fail(Fault::Config);
    rig.nodes[2].hang();
    let error = rig.ask(BEST_EFFORT).await.unwrap_err();
    assert_eq!(
        error.to_string(),
        "orders: 0 of 3 shards answered, 1 required (best-effort): a failed (connection refused); \
         b failed (authentication failed); c timed out after 200 ms"
    );
}

#[tokio::test(start_paused = true)]
async fn a_shard_that_dies_during_the_query_is_named_and_the_rest_are_cancelled() {
    let rig = Rig::new(3).await;
    rig.nodes[1].script([Step::fail(Fault::Node).after(ms(10))]);
    rig.nodes[2].script([Step::hang()]);
    let (result, took) = timed(rig.ask(Availability::at_least(3))).await;
    let error = result.unwrap_err();
    assert!(matches!(
        error.kind(),
        ErrorKind::InsufficientShards {
            total: 3,
            available: 2,
            required: 3,
            ..
        }
    ));
    assert_eq!((error.shard().unwrap().as_str(), took), ("b", ms(10)));
    assert_eq!(gaps(error.coverage().unwrap()), ["b:failed", "c:cancelled"]);
    assert_eq!(rig.nodes[2].in_flight(), 0);
    assert_eq!(rig.report("c").consecutive_failures(), 0);
}

#[tokio::test(start_paused = true)]
async fn too_few_fit_shards_fail_at_once_and_nothing_is_sent() {
    let rig = Rig::new(4).await;
    rig.eject(2).await;
    let before = rig.calls();
    let error = rig.ask(Availability::strict()).await.unwrap_err();
    assert_eq!(
        error.to_string(),
        "orders: 3 of 4 shards available, 4 required (strict): \
         c skipped (unhealthy for 0 ms: connection refused)"
    );
    assert_eq!(rig.calls(), before);
}

#[tokio::test(start_paused = true)]
async fn a_skipped_and_a_failed_shard_each_have_their_own_reason() {
    let rig = Rig::new(3).await;
    rig.eject(0).await;
    rig.nodes[1].fail(Fault::Node);
    let answer = rig.ask(BEST_EFFORT).await.unwrap();
    assert_eq!(
        serde_json::to_value(&answer).unwrap(),
        json!({"value": [2], "coverage": {
            "complete": false, "total": 3, "answered": 1,
            "replies": [{"shard": "c", "node": "c", "elapsed_ms": 0.0, "needed": true}],
            "missing": [
                {"shard": "a", "reason": "skipped", "why": "unhealthy", "retry_after_ms": 250.0,
                 "cause": "unhealthy for 0 ms: connection refused"},
                {"shard": "b", "reason": "failed", "fault": "node", "cause": "connection reset"},
            ],
        }})
    );
}

#[tokio::test(start_paused = true)]
async fn a_hung_shard_leaves_the_others_rows_at_the_deadline() {
    let rig = Rig::new(3).await;
    rig.nodes[1].hang();
    let (answer, took) = timed(rig.ask(BEST_EFFORT)).await;
    let (rows, coverage) = answer.unwrap().into_parts();
    assert_eq!((rows, took), (vec![0, 2], ms(200)));
    assert_eq!(gaps(&coverage), ["b:timed_out"]);
}

#[tokio::test(start_paused = true)]
async fn a_callers_error_on_one_shard_fails_even_best_effort_and_leaves_health_alone() {
    let rig = Rig::new(3).await;
    rig.nodes[1].fail(Fault::Query);
    for _ in 0..10 {
        let error = rig.ask(BEST_EFFORT).await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Query);
        assert_eq!(error.shard().unwrap(), "b");
        assert_eq!(error.driver_error(), Some(&FakeError::new(Fault::Query)));
        assert!(error.driver_error::<std::io::Error>().is_none());
    }
    assert_eq!(rig.health().status(), HealthStatus::Healthy);
    assert_eq!(rig.report("b").last_error(), None);
}

#[tokio::test(start_paused = true)]
async fn an_empty_list_is_complete_and_an_unknown_shard_is_invalid() {
    let rig = Rig::new(3).await;
    let none = rig.shards([""; 0]).availability(Availability::at_least(2));
    let (rows, coverage) = none.rows(|db| db.fetch_all()).await.unwrap().into_parts();
    assert!(rows.is_empty() && coverage.is_complete() && coverage.total() == 0);

    let error = rig
        .shards(["a", "z"])
        .rows(|db| db.fetch_all())
        .await
        .unwrap_err();
    assert_eq!(error.kind(), ErrorKind::InvalidRequest);
    assert_eq!(error.to_string(), r#"orders: there is no shard "z""#);
    assert_eq!(rig.calls(), [0, 0, 0]);
}

#[tokio::test(start_paused = true)]
async fn a_count_above_the_number_targeted_means_all_of_those() {
    let rig = Rig::with(4, |b| b.availability(Availability::at_least(3))).await;
    let ask = || rig.shards(["a", "b"]).rows(|db| db.fetch_all());
    assert_eq!(ask().await.unwrap().value(), &[0, 1]);
    rig.nodes[1].refuse();
    let kind = ask().await.unwrap_err().kind();
    assert!(matches!(
        kind,
        ErrorKind::InsufficientShards { required: 2, .. }
    ));
}

#[tokio::test(start_paused = true)]
async fn health_can_be_ignored_and_degraded_shards_left_out() {
    let rig = Rig::new(3).await;
    rig.nodes[0].probe_as(ProbeOutcome::degraded("vacuuming"));
    rig.probe_now().await;
    rig.eject(1).await;
    rig.nodes[1].answer();

    assert_eq!(rig.ask(BEST_EFFORT).await.unwrap().value(), &[0, 2]);
    let picky = rig.ask(BEST_EFFORT.skip_degraded()).await.unwrap();
    assert_eq!(picky.value(), &[2]);
    let gap = picky.coverage().gap("a").unwrap();
    assert_eq!(gap.to_string(), "a skipped (degraded: vacuuming)");
    let blind = rig.all().ignore_health().rows(|db| db.fetch_all());
    assert_eq!(blind.await.unwrap().value(), &[0, 1, 2]);
}

#[tokio::test(start_paused = true)]
async fn the_default_deadline_is_ten_seconds_and_a_zero_one_sends_nothing() {
    let rig = Rig::with(1, |builder| builder.health(NoOpPolicy)).await;
    let hasty = rig.all().timeout(Duration::ZERO).rows(|db| db.fetch_all());
    assert_eq!(
        gaps(hasty.await.unwrap_err().coverage().unwrap()),
        ["a:timed_out"]
    );
    assert_eq!(rig.calls(), [0]);

    rig.nodes[0].hang();
    let (result, took) = timed(rig.all().rows(|db| db.fetch_all())).await;
    assert_eq!((result.is_err(), took), (true, ms(10_000)));
}

#[tokio::test(start_paused = true)]
async fn an_answer_holds_exactly_the_sound_shards_or_is_an_error() {
    for seed in 0..300 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let rig = Rig::with(rng.u32(1..9), |builder| builder.health(NoOpPolicy)).await;
        let mut sound = Vec::new();
        for (row, node) in (0..).zip(&rig.nodes) {
            let step = match rng.u8(..7) {
                0 => Step::hang(),
                1 => Step::refuse(),
                2 => Step::fail(Fault::Overloaded),
                _ => Step::answer(),
            };
            sound.extend((step == Step::answer()).then_some(row));
            node.always(step.after(ms(rng.u64(..200))));
        }
        let (percent, total) = (rng.u32(1..=100), rig.nodes.len());
        let (result, took) = timed(rig.ask(Availability::at_least_percent(percent))).await;
        let met = sound.len() * 100 >= percent as usize * total;
        let coverage = result
            .as_ref()
            .map_or_else(|e| e.coverage(), |a| Some(a.coverage()));
        assert_eq!(coverage.unwrap().total(), total, "seed {seed}");
        let rows = result.ok().map(|answer| answer.into_parts().0);
        assert_eq!(rows, met.then_some(sound), "seed {seed}");
        assert!(took <= ms(200), "seed {seed}");
    }
}

#[tokio::test]
async fn a_query_that_borrows_can_be_spawned() {
    let cluster = Rig::new(2).await.cluster;
    let task = tokio::spawn(async move {
        let least = String::from("1");
        let least = least.as_str();
        let query = cluster.all().rows(|db| async move {
            let mut rows = db.fetch_all().await?;
            rows.retain(|row| row.to_string().as_str() >= least);
            Ok(rows)
        });
        query.await.unwrap().into_parts().0
    });
    assert_eq!(task.await.unwrap(), [1]);
}

#[tokio::test]
async fn shards_that_always_have_more_to_read_do_not_starve_another() {
    use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

    let shard = |builder: shardis::ClusterBuilder<_>, id: &'static str| {
        builder.shard(id, shardis::testing::Fake::new([id]))
    };
    let builder = ["a", "b", "c"]
        .into_iter()
        .fold(shardis::Cluster::builder("orders"), shard);
    let (cluster, b_is_done) = (builder.build().unwrap(), &AtomicBool::new(false));
    let saw_b_end = cluster.all().read(|db| async move {
        let steps = if db.fetch_all().await? == ["b"] {
            1000
        } else {
            100_000
        };
        for _ in 0..steps {
            tokio::task::coop::consume_budget().await;
            if b_is_done.load(Relaxed) {
                return Ok(true);
            }
        }
        b_is_done.store(true, Relaxed);
        Ok(steps == 1000)
    });
    let (ends, _) = saw_b_end.await.unwrap().into_parts();
    assert!(ends.iter().all(|(_, in_order)| *in_order), "{ends:?}");
}
