//! The failover window.

use futures::{future::join_all, join};
use shardis::{
    Availability, ErrorKind, HealthOptions, NoOpPolicy, PeriodicPolicy, ProbeOutcome,
    ReactivePolicy, Role,
};
use tokio::time::sleep;

use crate::rig::{Builder, Node, Rig, ms, timed};

const WINDOW: std::time::Duration = ms(20_000);

fn patient(builder: Builder) -> Builder {
    builder.failover_window(WINDOW).timeout(WINDOW * 2)
}

async fn replicated(nodes: u32, set: impl FnOnce(Builder) -> Builder) -> Rig {
    let rig = Rig::replicated(nodes, set).await;
    for (node, role) in rig.nodes.iter().zip([Role::Primary, Role::Replica]) {
        node.probe_as(ProbeOutcome::healthy().with_role(role));
    }
    rig.probe_now().await;
    sleep(ms(200)).await;
    rig
}

async fn put(rig: &Rig, row: u32) -> Result<(), shardis::Error> {
    rig.key(&0).write(|db| db.insert([row])).await
}

fn kill(node: &Node) {
    node.refuse();
    node.probe_as(None);
}

fn lead(node: &Node) {
    node.answer();
    node.probe_as(ProbeOutcome::healthy().with_role(Role::Primary));
}

#[tokio::test(start_paused = true)]
async fn writes_resume_within_a_second_however_long_the_outage_and_whatever_the_policy() {
    let slow = HealthOptions::default().max_cooldown(ms(600_000));
    for (policy, nodes, outage) in (0..3)
        .flat_map(|policy| [1, 2].map(|nodes| (policy, nodes)))
        .flat_map(|(p, n)| [300, 15_000, 900_000].map(|it| (p, n, ms(it))))
    {
        let rig = replicated(nodes, |builder| match policy {
            0 => patient(builder).health(PeriodicPolicy::new(slow)),
            1 => patient(builder).health(ReactivePolicy::new(slow)),
            _ => patient(builder).health(NoOpPolicy),
        })
        .await;
        kill(&rig.nodes[0]);
        let promote = async {
            sleep(outage).await;
            lead(&rig.nodes[nodes as usize - 1]);
        };
        let ((first, took), ()) = join!(timed(put(&rig, 1)), promote);
        let case = format!("policy {policy}, {nodes} nodes, {outage:?}: {first:?} after {took:?}");
        assert_eq!(first.is_ok(), outage < WINDOW, "{case}");
        assert!(took < outage.min(WINDOW) + ms(1000), "{case}");
        let (next, took) = timed(put(&rig, 2)).await;
        assert!(next.is_ok() && took < ms(1000), "{case}, then {next:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn after_the_window_calls_fail_at_once_and_the_next_outage_has_its_own() {
    let rig = replicated(1, patient).await;
    for _ in 0..2 {
        kill(&rig.nodes[0]);
        let (first, took) = timed(put(&rig, 1)).await;
        assert!(matches!(
            first.unwrap_err().kind(),
            ErrorKind::ShardUnavailable { .. }
        ));
        assert!(took >= WINDOW && took < WINDOW + ms(200), "{took:?}");
        let (later, took) = timed(put(&rig, 1)).await;
        assert!(later.is_err() && took <= ms(100), "{took:?}");
        lead(&rig.nodes[0]);
        sleep(ms(120_000)).await;
    }
}

#[tokio::test(start_paused = true)]
async fn waiting_calls_are_bounded_hold_up_no_read_and_come_no_faster_than_there_is_room() {
    let rig = replicated(2, |it| patient(it).max_in_flight(4).max_queued(100)).await;
    kill(&rig.nodes[0]);
    let meanwhile = async {
        sleep(ms(2000)).await;
        assert_eq!(timed(rig.get(0)).await.1, ms(0));
        assert!(rig.nodes[1].probes() < 30 && rig.nodes[0].calls() <= 150);
        lead(&rig.nodes[1]);
        rig.nodes[1].delay(ms(2));
        for _ in 0..20 {
            sleep(ms(10)).await;
            assert!(timed(rig.get(0)).await.1 <= ms(6));
        }
    };
    let (written, ()) = join!(join_all((0..150).map(|row| put(&rig, row))), meanwhile);
    let refused = Vec::from_iter(
        written
            .iter()
            .filter_map(|it| Some(it.as_ref().err()?.kind())),
    );
    assert_eq!(refused, [ErrorKind::Overloaded; 50]);
}

#[tokio::test(start_paused = true)]
async fn a_query_on_many_shards_waits_only_if_it_needs_them_all() {
    let rig = Rig::with(2, patient).await;
    kill(&rig.nodes[1]);
    let (partial, took) = timed(rig.ask(Availability::best_effort())).await;
    assert!(!partial.unwrap().coverage().is_complete() && took == ms(0));
    rig.eject(1).await;
    let mend = async {
        sleep(ms(3000)).await;
        lead(&rig.nodes[1]);
    };
    let write = rig.cluster.all().write(|db| db.insert([7]));
    let (read, written, ()) = join!(rig.all().rows(|db| db.fetch_all()), write, mend);
    assert!(read.unwrap().coverage().is_complete() && written.unwrap().coverage().is_complete());
}

#[tokio::test(start_paused = true)]
async fn a_former_primary_gets_no_write_even_when_its_successor_is_down() {
    let rig = replicated(2, patient).await;
    kill(&rig.nodes[0]);
    lead(&rig.nodes[1]);
    put(&rig, 71).await.unwrap();
    sleep(ms(1000)).await;
    lead(&rig.nodes[0]);
    rig.cluster.probe_now().await;
    put(&rig, 72).await.unwrap();
    kill(&rig.nodes[1]);
    put(&rig, 73).await.unwrap_err();
    assert!(rig.nodes[0].rows().iter().all(|row| *row < 70));

    rig.cluster
        .take_out(rig.cluster.health().shards()[0].nodes()[1].node().clone())
        .unwrap();
    put(&rig, 74).await.unwrap();
}
