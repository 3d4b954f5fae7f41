//! The other policies, and tracking with no cluster.

use std::sync::Arc;

use futures::future::join_all;
use shardis::{
    Evidence, Fault, HealthOptions, HealthPolicy, HealthProbe, HealthReason,
    HealthStatus::{Healthy, Unhealthy},
    HealthTracker, Judge, NoOpPolicy, NodeId, PeriodicPolicy, ProbeOutcome, ReactivePolicy,
    Verdict,
    testing::{Fake, Step},
};
use tokio::time::{Instant, sleep, timeout};

use crate::rig::{Node, Rig, ms};

async fn reactive() -> Rig {
    let policy = ReactivePolicy::new(HealthOptions::responsive());
    Rig::with(1, |builder| builder.health(policy)).await
}

/// A node that answers again, at the end of its cooldown.
async fn due_for_trial() -> Rig {
    let rig = reactive().await;
    rig.eject(0).await;
    rig.nodes[0].delay(ms(10));
    sleep(ms(250)).await;
    rig
}

#[tokio::test(start_paused = true)]
async fn a_hundred_callers_at_the_end_of_the_cooldown_make_one_trial() {
    let rig = due_for_trial().await;
    let results = join_all((0..100).map(|_| rig.get(0))).await;
    assert_eq!(results.iter().flatten().count(), 1);
    assert_eq!((rig.calls(), rig.status("a")), (vec![4], Unhealthy));
    rig.get(0).await.unwrap();
    assert_eq!((rig.status("a"), rig.nodes[0].probes()), (Healthy, 0));
}

#[tokio::test(start_paused = true)]
async fn a_trial_that_is_dropped_or_proves_nothing_lets_another_run() {
    let rig = due_for_trial().await;
    timeout(ms(1), rig.get(0)).await.unwrap_err();
    rig.nodes[0].script([Step::fail(Fault::Overloaded)]);
    rig.get(0).await.unwrap_err();
    assert_eq!((rig.get(0).await.unwrap(), rig.calls()), (vec![0], vec![6]));
}

#[tokio::test(start_paused = true)]
async fn under_the_reactive_policy_timeouts_count() {
    let rig = reactive().await;
    rig.nodes[0].hang();
    for _ in 0..3 {
        rig.get(0).await.unwrap_err();
    }
    assert_eq!(rig.status("a"), Unhealthy);
}

#[tokio::test(start_paused = true)]
async fn the_no_op_policy_keeps_asking() {
    let rig = Rig::with(1, |builder| builder.health(NoOpPolicy)).await;
    rig.nodes[0].refuse();
    join_all((0..20).map(|_| rig.get(0))).await;
    assert_eq!((rig.calls(), rig.status("a")), (vec![20], Healthy));
}

/// Out at the first failure, and back at the first success of a trial a second later.
struct OneStrike(Option<Instant>);

impl HealthPolicy for OneStrike {
    fn judge(&self, _: &NodeId, _: Instant) -> Box<dyn Judge> {
        Box::new(Self(None))
    }
}

impl Judge for OneStrike {
    fn observe(&mut self, evidence: Evidence, now: Instant) {
        self.0 = (evidence != Evidence::Success).then(|| now + ms(1000));
    }

    fn verdict(&self) -> Verdict {
        match self.0 {
            None => Verdict::new(Healthy, HealthReason::Ok),
            Some(until) => Verdict::new(Unhealthy, HealthReason::Failing).trial_at(until),
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_users_own_policy_decides() {
    let rig = Rig::with(1, |builder| builder.health(OneStrike(None))).await;
    rig.nodes[0].script([Step::refuse()]);
    rig.get(0).await.unwrap_err();
    let skipped = rig.get(0).await.unwrap_err().to_string();
    assert!(
        skipped.contains("skipped") && skipped.contains("refused"),
        "{skipped}"
    );
    sleep(ms(1000)).await;
    rig.get(0).await.unwrap();
    assert_eq!(rig.status("a"), Healthy);
}

fn tracker() -> HealthTracker {
    HealthTracker::new("things", PeriodicPolicy::new(HealthOptions::responsive())).unwrap()
}

#[tokio::test(start_paused = true)]
async fn a_tracker_works_with_no_cluster() {
    let tracker = tracker();
    for id in ["b", "a"] {
        tracker.watch(id, Arc::new(Node::new([])));
    }
    assert!(tracker.record_success("a") && !tracker.record_success("z"));
    for _ in 0..3 {
        tracker.record_failure("b", "cannot reach pg://app:hunter2@db");
    }
    let statuses: Vec<_> = tracker.reports().iter().map(|r| r.status()).collect();
    assert_eq!(statuses, [Healthy, Unhealthy]);
    let report = tracker.report("b").unwrap();
    assert_eq!(report.last_error(), Some("cannot reach pg://app:***@db"));
}

struct Panicking;

#[async_trait::async_trait]
impl HealthProbe for Panicking {
    async fn probe(&self) -> ProbeOutcome {
        std::panic::resume_unwind(Box::new(()))
    }
}

#[tokio::test(start_paused = true)]
async fn a_hung_or_panicking_probe_delays_no_other_and_is_never_doubled() {
    let (tracker, hung, sound) = (tracker(), Node::new([]), Node::new([]));
    hung.hang();
    tracker.watch("hung", Arc::new(hung.clone()));
    tracker.watch("panicking", Arc::new(Panicking));
    tracker.watch("sound", Arc::new(sound.clone()));
    for _ in 0..10 {
        timeout(ms(150), tracker.probe_now()).await.unwrap_err();
    }
    assert_eq!((hung.probes(), sound.probes()), (1, 10));
    let report = tracker.report("panicking").unwrap();
    assert_eq!(
        (report.status(), report.description()),
        (Unhealthy, "the probe panicked")
    );
}

#[tokio::test(start_paused = true)]
async fn probe_intervals_have_jitter() {
    let tracker = tracker();
    let nodes: Vec<Node> = (0..200).map(|_| Fake::new([])).collect();
    for (id, node) in nodes.iter().enumerate() {
        tracker.watch(id.to_string(), Arc::new(node.clone()));
    }
    let probed_twice = || nodes.iter().filter(|node| node.probes() == 2).count();
    sleep(ms(4750)).await;
    assert!((1..200).contains(&probed_twice()));
    sleep(ms(251)).await;
    assert_eq!(probed_twice(), 200);
}

#[tokio::test(start_paused = true)]
async fn under_the_reactive_policy_calls_outweigh_an_old_probe() {
    for outcome in [
        ProbeOutcome::degraded("slow"),
        ProbeOutcome::unhealthy("down"),
    ] {
        let rig = reactive().await;
        rig.nodes[0].probe_as(outcome);
        rig.probe_now().await;
        assert_ne!(rig.report("a").reason(), HealthReason::Ok);
        sleep(ms(5000)).await;
        rig.get(0).await.unwrap();
        assert_eq!(rig.report("a").reason(), HealthReason::Ok);
    }
}

#[tokio::test(start_paused = true)]
async fn a_stream_gives_up_its_trial_at_its_first_row() {
    let rig = due_for_trial().await;
    let mut export = rig.all().stream(|db| db.fetch());
    futures::StreamExt::next(&mut export)
        .await
        .unwrap()
        .unwrap();
    rig.get(0).await.unwrap();
    assert_eq!(rig.status("a"), Healthy);
}

#[tokio::test(start_paused = true)]
async fn a_node_that_only_traffic_can_bring_back_is_ready_when_its_trial_is_due() {
    for (rig, ready) in [(reactive().await, true), (Rig::new(1).await, false)] {
        rig.eject(0).await;
        assert!(!rig.report("a").is_ready());
        sleep(ms(250)).await;
        assert_eq!(rig.report("a").is_ready(), ready);
    }
}
