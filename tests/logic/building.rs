//! What a builder refuses, and what it must take.

use std::time::Duration;

use shardis::{
    Availability, Cluster, HealthOptions, PeriodicPolicy, ReactivePolicy, testing::Fake,
};

use crate::rig::{Builder, Node, Rig, gaps, ms};

fn node() -> Node {
    Fake::new([])
}

fn one_shard() -> Builder {
    Cluster::builder("orders").shard("a", node())
}

#[tokio::test]
async fn a_description_that_cannot_work_is_refused_by_name() {
    let options = HealthOptions::default();
    let periodic = |options| one_shard().health(PeriodicPolicy::new(options));
    let deaf = ReactivePolicy::new(options.reactive_tracking(false));
    for (builder, named) in [
        (Cluster::builder("orders"), "no shards"),
        (one_shard().shard("a", node()), r#""a" is given twice"#),
        (one_shard().shard(" ", node()), "is blank"),
        (one_shard().replica("z", node()), r#"shard "z""#),
        (one_shard().timeout(Duration::ZERO), "timeout"),
        (one_shard().max_in_flight(0), "max_in_flight"),
        (
            one_shard().availability(Availability::at_least(2)),
            "needs 2",
        ),
        (one_shard().health(deaf), "reactive_tracking"),
        (
            periodic(options.unhealthy_threshold(0)),
            "unhealthy_threshold",
        ),
        (periodic(options.healthy_threshold(0)), "healthy_threshold"),
        (
            periodic(options.probe_interval(Duration::ZERO)),
            "probe_interval",
        ),
        (
            periodic(options.probe_timeout(Duration::ZERO)),
            "probe_timeout",
        ),
        (periodic(options.max_cooldown(ms(1))), "max_cooldown"),
    ] {
        let message = builder.build().unwrap_err().to_string();
        assert!(
            message.contains(named) && message.contains("orders"),
            "{message}"
        );
    }
}

#[test]
fn building_outside_a_runtime_is_an_error() {
    let error = one_shard().build().unwrap_err();
    assert!(error.to_string().contains("Tokio runtime"), "{error}");
}

#[tokio::test(start_paused = true)]
async fn the_largest_durations_and_limits_work() {
    let options = HealthOptions::default()
        .probe_interval(Duration::MAX)
        .probe_timeout(Duration::MAX)
        .cooldown(Duration::MAX)
        .max_cooldown(Duration::MAX);
    let rig = Rig::with(2, |builder| {
        let builder = builder.timeout(Duration::MAX).queue_timeout(Duration::MAX);
        let builder = builder.max_in_flight(usize::MAX).max_queued(usize::MAX);
        builder.health(PeriodicPolicy::new(options))
    });
    let rig = rig.await;
    rig.nodes[0].delay(ms(5));
    rig.eject(1).await;
    let query = rig.all().availability(Availability::best_effort());
    let answer = query.rows(|db| db.fetch_all()).await.unwrap();
    assert_eq!(gaps(answer.coverage()), ["b:skipped"]);
    rig.shutdown(Duration::MAX).await;
}

#[tokio::test(start_paused = true)]
async fn one_dead_and_one_frozen_of_twenty_do_not_hold_up_the_start() {
    let nodes: Vec<Node> = (0..20).map(|n| Fake::new([n])).collect();
    nodes[3].refuse();
    nodes[4].hang();
    let start = tokio::time::Instant::now();
    let rig = Rig::of(nodes, |builder| builder);
    for key in (0..20).filter(|key| ![3, 4].contains(key)) {
        assert_eq!(rig.get(key).await.unwrap(), [key]);
    }
    assert_eq!(start.elapsed(), Duration::ZERO);
}
