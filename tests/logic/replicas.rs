//! Which node of a shard gets a read or a write.

use futures::future::join_all;
use shardis::{
    ErrorKind, Fault, GapReason, HealthOptions, HealthStatus, PeriodicPolicy, ProbeOutcome,
    ReactivePolicy,
    ReadPreference::{self, Any, PreferPrimary, PreferReplica, PrimaryOnly},
    Role, SkipReason,
    testing::Step,
};
use tokio::time::sleep;

use crate::rig::{Rig, ms, timed};

fn replica(lag_ms: u64) -> ProbeOutcome {
    ProbeOutcome::healthy()
        .with_role(Role::Replica)
        .with_lag(ms(lag_ms))
}

fn primary() -> ProbeOutcome {
    ProbeOutcome::healthy().with_role(Role::Primary)
}

/// The nodes that served a hundred reads, each named once.
async fn servers(rig: &Rig, preference: ReadPreference, max_lag: Option<u64>) -> String {
    let mut nodes = std::collections::BTreeSet::new();
    for _ in 0..100 {
        let mut query = rig.all().read_preference(preference);
        if let Some(lag) = max_lag {
            query = query.max_lag(ms(lag));
        }
        nodes.insert(match query.rows(|db| db.fetch_all()).await {
            Ok(answer) => answer.coverage().replies()[0].node().to_string(),
            Err(_) => "none".into(),
        });
    }
    Vec::from_iter(nodes).join(" ")
}

#[tokio::test(start_paused = true)]
async fn each_preference_has_its_nodes_and_its_fallback() {
    let rig = Rig::replicated(3, |builder| builder).await;
    let all = async || {
        let mut served = Vec::new();
        for preference in [PrimaryOnly, PreferPrimary, PreferReplica, Any] {
            served.push(servers(&rig, preference, None).await);
        }
        served
    };
    assert_eq!(all().await, ["a", "a", "a/1 a/2", "a a/1 a/2"]);
    rig.nodes[0].refuse();
    assert_eq!(all().await, ["none", "a/1 a/2", "a/1 a/2", "a/1 a/2"]);
    rig.nodes[0].answer();
    rig.nodes[1..].iter().for_each(|node| node.refuse());
    sleep(ms(2000)).await;
    assert_eq!(all().await, ["a"; 4]);
}

#[tokio::test(start_paused = true)]
async fn among_equals_the_faster_and_less_loaded_node_gets_more() {
    let rig = Rig::replicated(2, |builder| builder.read_preference(Any)).await;
    rig.nodes[0].delay(ms(40));
    rig.nodes[1].delay(ms(10));
    for _ in 0..200 {
        rig.get(0).await.unwrap();
    }
    let slow = rig.nodes[0].calls();
    assert!((1..20).contains(&slow), "{slow}");
    join_all((0..100).map(|_| rig.get(0))).await;
    let share = rig.nodes[0].calls() - slow;
    assert!(
        (15..30).contains(&share),
        "a fifth, as it is four times as slow: {share}"
    );
}

#[tokio::test(start_paused = true)]
async fn a_lagging_replica_is_degraded_and_serves_again_once_it_catches_up() {
    let policy = PeriodicPolicy::new(HealthOptions::responsive().lag_limit(ms(5000)));
    let rig = Rig::replicated(3, |builder| builder.health(policy)).await;
    rig.nodes[1].probe_as(replica(1000));
    rig.nodes[2].probe_as(replica(60_000));
    rig.probe_now().await;
    let late = rig.health().shards()[0].nodes()[2].clone();
    assert_eq!(
        (late.status(), late.lag()),
        (HealthStatus::Degraded, Some(ms(60_000)))
    );
    assert_eq!(late.description(), "lagging by 60 s, over the limit of 5 s");
    assert_eq!(servers(&rig, PreferReplica, None).await, "a/1");
    assert_eq!(servers(&rig, PreferReplica, Some(500)).await, "a");

    rig.nodes[2].probe_as(replica(0));
    sleep(ms(5000)).await;
    assert_eq!(servers(&rig, PreferReplica, Some(5000)).await, "a/1 a/2");
}

#[tokio::test(start_paused = true)]
async fn max_lag_holds_even_when_no_other_node_is_left() {
    let rig = Rig::replicated(3, |builder| builder).await;
    rig.nodes[1].probe_as(replica(60_000));
    rig.nodes[2].probe_as(ProbeOutcome::degraded("cut off").with_role(Role::Replica));
    rig.nodes[0].refuse();
    rig.probe_now().await;
    assert_eq!(servers(&rig, PreferPrimary, Some(5000)).await, "none");
    assert_eq!(servers(&rig, PreferPrimary, None).await, "a/1 a/2");
}

async fn refusal(rig: &Rig) -> (SkipReason, String) {
    let error = rig.put(0, 99).await.unwrap_err();
    assert!(matches!(error.kind(), ErrorKind::ShardUnavailable { .. }));
    match error.coverage().unwrap().missing()[0].reason() {
        GapReason::Skipped { why, cause, .. } => Some((*why, cause.clone())),
        _ => None,
    }
    .unwrap()
}

#[tokio::test(start_paused = true)]
async fn writes_follow_a_promotion_and_stop_when_two_nodes_claim_to_be_primary() {
    let rig = Rig::replicated(2, |builder| builder).await;
    rig.nodes[0].probe_as(primary());
    rig.nodes[1].probe_as(replica(0));
    rig.probe_now().await;
    rig.put(0, 7).await.unwrap();

    rig.nodes[0].probe_as(None);
    rig.nodes[0].refuse();
    rig.nodes[1].probe_as(primary());
    for _ in 0..3 {
        rig.put(0, 99).await.unwrap_err();
    }
    sleep(ms(101)).await;
    rig.put(0, 8).await.unwrap();
    assert_eq!(servers(&rig, PrimaryOnly, None).await, "a/1");

    rig.nodes[0].answer();
    rig.nodes[0].probe_as(ProbeOutcome::degraded(
        "too many connections to ask its role",
    ));
    rig.probe_now().await;
    assert_eq!(servers(&rig, PrimaryOnly, None).await, "a/1");
    rig.nodes[0].probe_as(primary());
    rig.probe_now().await;
    let split = "a and a/1 both claim to be primary; demote one";
    assert_eq!(
        refusal(&rig).await,
        (SkipReason::TwoPrimaries, split.into())
    );
    rig.get(0).await.unwrap();
    rig.take_out("a").unwrap();
    rig.probe_now().await;
    assert_eq!(servers(&rig, PrimaryOnly, None).await, "a/1");
    rig.put_back("a").unwrap();

    rig.nodes.iter().for_each(|node| node.probe_as(replica(0)));
    rig.probe_now().await;
    assert_eq!(refusal(&rig).await.0, SkipReason::NoPrimary);
    assert_eq!([rig.nodes[0].rows(), rig.nodes[1].rows()], [[0, 7], [1, 8]]);
}

#[tokio::test(start_paused = true)]
async fn under_the_reactive_policy_an_ejected_node_still_gets_its_trials() {
    let policy = ReactivePolicy::new(HealthOptions::responsive());
    let rig = Rig::replicated(2, |builder| builder.health(policy).read_preference(Any)).await;
    rig.nodes[1].script([Step::refuse(); 3]);
    assert_eq!(servers(&rig, Any, None).await, "a");
    sleep(ms(250)).await;
    assert_eq!(servers(&rig, Any, None).await, "a a/1");
    assert_eq!(rig.status("a"), HealthStatus::Healthy);
}

#[tokio::test(start_paused = true)]
async fn reads_waiting_on_a_node_move_on_when_a_probe_ejects_it() {
    let policy = PeriodicPolicy::new(HealthOptions::responsive().unhealthy_threshold(1));
    let rig = Rig::replicated(2, |builder| builder.health(policy).max_in_flight(1)).await;
    rig.nodes[0].script([Step::hang()]);
    let eject = async {
        sleep(ms(30)).await;
        rig.nodes[0].fail(Fault::Node);
        rig.probe_now().await;
    };
    let ((running, queued, ()), took) =
        timed(async { futures::join!(rig.get(0), rig.get(0), eject) }).await;
    assert_eq!(
        (running.unwrap(), queued.unwrap(), took),
        (vec![1], vec![1], ms(30))
    );
}

#[tokio::test(start_paused = true)]
async fn a_lone_standby_serves_no_primary_only_read() {
    let rig = Rig::replicated(2, |builder| builder).await;
    rig.nodes[1].probe_as(replica(0));
    rig.probe_now().await;
    rig.remove_node("a").unwrap();
    assert_eq!(servers(&rig, PrimaryOnly, None).await, "none");
    assert_eq!(servers(&rig, PreferPrimary, None).await, "a/1");
}

#[tokio::test(start_paused = true)]
async fn a_new_node_gets_one_read_until_it_has_answered() {
    let rig = Rig::replicated(1, |builder| builder.read_preference(Any)).await;
    let frozen = shardis::testing::Fake::new([]);
    frozen.hang();
    rig.add_replica("a", frozen.clone()).unwrap();
    rig.nodes[0].delay(ms(1));
    let rig = &rig;
    let arrive = |n: u64| async move {
        sleep(ms(2 * n)).await;
        rig.get(0).await
    };
    join_all((0..90).map(arrive)).await;
    assert!((1..8).contains(&frozen.calls()), "{}", frozen.calls());
}

#[tokio::test(start_paused = true)]
async fn ejection_for_timeouts_releases_waiting_reads_too() {
    let policy = PeriodicPolicy::new(HealthOptions::responsive().timeouts_eject(true));
    let rig = Rig::replicated(2, |builder| builder.health(policy)).await;
    rig.nodes[0].script([Step::hang(); 4]);
    let patient = timed(rig.key(&0).read(|db| db.fetch_all()));
    let ((rows, took), _) = futures::join!(patient, join_all((0..3).map(|_| rig.get(0))));
    assert_eq!((rows.unwrap(), took), (vec![1], ms(200)));
}
