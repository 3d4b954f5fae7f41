//! Health under the default, periodic policy.

use std::time::Duration;

use futures::{FutureExt, StreamExt, future::join_all};
use shardis::{
    Availability, Fault, HealthOptions, HealthReason,
    HealthStatus::{Degraded, Healthy, Unhealthy, Unknown},
    PeriodicPolicy, ProbeOutcome,
    testing::{Fake, Step},
};
use tokio::time::{sleep, timeout};

use crate::rig::{Rig, ms, timed};

async fn periodic(options: HealthOptions) -> Rig {
    Rig::with(1, |builder| builder.health(PeriodicPolicy::new(options))).await
}

#[test]
fn the_presets_are_as_documented() {
    let spelled = |interval, limit, down, up, cooldown| {
        HealthOptions::default()
            .probe_interval(Duration::from_secs(interval))
            .probe_timeout(Duration::from_secs(limit))
            .unhealthy_threshold(down)
            .healthy_threshold(up)
            .cooldown(ms(cooldown))
    };
    assert_eq!(HealthOptions::production(), spelled(30, 5, 3, 2, 60_000));
    assert_eq!(HealthOptions::development(), spelled(5, 5, 2, 1, 10_000));
    assert_eq!(
        HealthOptions::high_availability(),
        spelled(10, 3, 2, 3, 30_000)
    );
    let capped = |options: HealthOptions| options.max_cooldown(ms(10_000));
    assert_eq!(
        capped(HealthOptions::responsive()),
        capped(spelled(5, 2, 3, 2, 250))
    );
}

#[tokio::test(start_paused = true)]
async fn an_outage_is_announced_and_its_history_outlives_it() {
    let rig = Rig::of(vec![Fake::new([0])], |builder| builder);
    let mut events = rig.subscribe();
    assert_eq!(rig.status("a"), Unknown);
    sleep(ms(1)).await;
    rig.eject(0).await;
    sleep(ms(1000)).await;
    let during = rig.report("a");
    assert_eq!(during.outage(), Some(ms(1000)));
    assert!(during.consecutive_failures() > 3 && during.next_trial().is_some());

    rig.nodes[0].answer();
    sleep(ms(2000)).await;
    let after = rig.report("a");
    assert_eq!((after.status(), after.consecutive_failures()), (Healthy, 0));
    assert_eq!(
        (after.outage_since(), after.last_error()),
        (None, Some("connection refused"))
    );
    assert!(after.last_success() > after.last_failure() && after.probe_duration().is_some());

    let seen = std::iter::from_fn(|| events.next().now_or_never().flatten());
    let seen: Vec<_> = seen
        .map(|event| (event.previous(), event.status()))
        .collect();
    assert_eq!(
        seen,
        [
            (Unknown, Healthy),
            (Healthy, Unhealthy),
            (Unhealthy, Healthy)
        ]
    );
}

#[tokio::test(start_paused = true)]
async fn one_passing_probe_of_two_is_not_enough_and_the_next_comes_soon() {
    let rig = periodic(HealthOptions::production()).await;
    rig.eject(0).await;
    rig.nodes[0].answer();
    sleep(ms(59_999)).await;
    assert_eq!(rig.nodes[0].probes(), 1, "left alone during its cooldown");
    sleep(ms(2)).await;
    let report = rig.report("a");
    assert_eq!(
        (report.status(), report.reason()),
        (Unhealthy, HealthReason::Recovering)
    );
    sleep(ms(1000)).await;
    assert_eq!(rig.status("a"), Healthy);
}

#[tokio::test(start_paused = true)]
async fn a_failed_probe_is_followed_up_within_a_second() {
    let rig = periodic(HealthOptions::production()).await;
    rig.nodes[0].refuse();
    rig.probe_now().await;
    assert_eq!(rig.status("a"), Healthy);
    sleep(ms(2000)).await;
    assert_eq!((rig.status("a"), rig.calls()), (Unhealthy, vec![0]));
}

#[tokio::test(start_paused = true)]
async fn the_cooldown_doubles_to_its_limit_and_a_stable_spell_resets_it() {
    let rig = Rig::new(1).await;
    rig.eject(0).await;
    for expected in [250, 500, 1000, 2000, 4000, 8000, 10_000, 10_000] {
        assert_eq!(rig.report("a").next_trial(), Some(ms(expected)));
        sleep(ms(expected)).await;
        tokio::task::yield_now().await;
    }
    for (well_for, cooldown) in [(11_000, 10_000), (30_000, 250)] {
        rig.nodes[0].answer();
        sleep(ms(well_for)).await;
        rig.eject(0).await;
        assert_eq!(rig.report("a").next_trial(), Some(ms(cooldown)));
    }
}

#[tokio::test(start_paused = true)]
async fn cancelled_calls_are_no_evidence() {
    let rig = Rig::new(1).await;
    rig.nodes[0].script([Step::hang(); 100]);
    let abandoned = join_all((0..100).map(|_| timeout(ms(100), rig.get(0)))).await;
    assert!(abandoned.iter().all(Result::is_err));
    sleep(ms(500)).await;
    let report = rig.report("a");
    assert_eq!((report.status(), report.last_failure()), (Healthy, None));
    assert_eq!((rig.nodes[0].in_flight(), rig.nodes[0].probes()), (0, 1));
}

#[tokio::test(start_paused = true)]
async fn queries_that_hang_while_probes_pass_degrade_the_node_or_eject_it_if_asked() {
    for (eject, status) in [(false, Degraded), (true, Unhealthy)] {
        let rig = periodic(HealthOptions::production().timeouts_eject(eject)).await;
        rig.nodes[0].hang();
        rig.nodes[0].probe_as(ProbeOutcome::healthy());
        for _ in 0..10 {
            rig.get(0).await.unwrap_err();
        }
        let report = rig.report("a");
        assert_eq!(
            (report.status(), report.reason()),
            (status, HealthReason::QueriesTimingOut)
        );

        rig.nodes[0].answer();
        sleep(ms(65_000)).await;
        assert_eq!(rig.status("a"), Healthy);
    }
}

#[tokio::test(start_paused = true)]
async fn a_failed_probe_makes_timeouts_count_and_queries_are_then_fast_again() {
    let rig = Rig::new(2).await;
    rig.nodes[1].hang();
    for _ in 0..12 {
        rig.ask(Availability::best_effort()).await.unwrap();
    }
    assert_eq!(
        rig.status("b"),
        Unhealthy,
        "one probe, with the timeouts, is enough"
    );
    assert_eq!(timed(rig.ask(Availability::best_effort())).await.1, ms(0));
}

#[tokio::test(start_paused = true)]
async fn an_outcome_from_before_an_ejection_is_no_evidence() {
    let rig = Rig::new(1).await;
    rig.nodes[0].script([Step::fail(Fault::Node).after(ms(5000))]);
    let late = rig.key(&0).write(|db| db.insert([1]));
    let outage = async {
        rig.eject(0).await;
        rig.nodes[0].answer();
    };
    let (late, ()) = futures::join!(late, outage);
    assert!(late.is_err());
    let report = rig.report("a");
    assert_eq!(
        (report.status(), report.consecutive_failures()),
        (Healthy, 0)
    );
}

#[tokio::test(start_paused = true)]
async fn without_reactive_tracking_only_probes_count() {
    let rig = periodic(HealthOptions::production().reactive_tracking(false)).await;
    rig.nodes[0].refuse();
    for _ in 0..10 {
        rig.get(0).await.unwrap_err();
    }
    assert_eq!(rig.status("a"), Healthy);
    sleep(ms(32_000)).await;
    assert_eq!(rig.status("a"), Unhealthy);
}

#[tokio::test(start_paused = true)]
async fn shards_and_the_cluster_follow_their_nodes() {
    let replica = Fake::new([0]);
    let rig = Rig::with(4, |builder| builder.replica("a", replica.clone())).await;
    let statuses = || (rig.status("a"), rig.health().status());
    assert_eq!(statuses(), (Healthy, Healthy));
    for (node, expected) in [
        (&replica, (Degraded, Degraded)),
        (&rig.nodes[0], (Unhealthy, Degraded)),
        (&rig.nodes[1], (Unhealthy, Unhealthy)),
    ] {
        node.refuse();
        sleep(ms(7000)).await;
        assert_eq!(statuses(), expected);
    }
}

#[tokio::test(start_paused = true)]
async fn a_node_whose_queries_all_hang_stays_degraded_while_calls_queue_for_it() {
    let rig = Rig::with(1, |builder| builder.max_in_flight(2)).await;
    rig.nodes[0].hang();
    rig.nodes[0].probe_as(ProbeOutcome::healthy());
    let rig = &rig;
    let arrive = |n: u64| async move {
        sleep(ms(n * 20)).await;
        rig.get(0).await.unwrap_err();
        rig.status("a")
    };
    let statuses = join_all((0..1500).map(arrive)).await;
    assert!(statuses[50..].iter().all(|status| *status == Degraded));
}
