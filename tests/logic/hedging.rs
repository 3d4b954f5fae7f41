//! Hedged reads, and the budget that they share with retries.

use futures::future::join_all;
use shardis::{ErrorKind, Fault, Hedge, NoOpPolicy, ReadPreference, testing::Step};
use tokio::time::sleep;

use crate::rig::{Builder, Rig, ms, timed};

async fn hedging(set: impl FnOnce(Builder) -> Builder) -> Rig {
    let rig = Rig::replicated(2, |builder| set(builder.hedge(Hedge::After(ms(40))))).await;
    rig.nodes[1].delay(ms(5));
    rig
}

#[tokio::test(start_paused = true)]
async fn a_hedge_rescues_a_stalled_primary_and_the_loser_is_not_blamed() {
    let rig = hedging(|builder| builder.retry_budget_percent(100)).await;
    assert_eq!(
        (rig.get(0).await.unwrap(), rig.calls()),
        (vec![0], vec![1, 0])
    );
    rig.nodes[0].script([Step::hang(); 100]);
    for _ in 0..100 {
        let (rows, took) = timed(rig.get(0)).await;
        assert_eq!((rows.unwrap(), took), (vec![1], ms(45)));
    }
    let report = rig.report("a");
    assert_eq!(
        (report.last_failure(), report.load().in_flight()),
        (None, 0)
    );
}

#[tokio::test(start_paused = true)]
async fn a_fast_failure_of_either_attempt_does_not_beat_a_later_success() {
    let rig = hedging(|builder| builder).await;
    for fault in [Fault::Node, Fault::Query] {
        rig.nodes[0].script([Step::answer().after(ms(90))]);
        rig.nodes[1].script([Step::fail(fault)]);
        assert_eq!(rig.get(0).await.unwrap(), [0]);
    }
    rig.nodes[0].script([Step::fail(Fault::Node).after(ms(41))]);
    assert_eq!(rig.get(0).await.unwrap(), [1]);
}

#[tokio::test(start_paused = true)]
async fn a_hedge_neither_overrules_the_first_nodes_answer_nor_goes_to_a_degraded_node() {
    let rig = hedging(|builder| builder).await;
    rig.nodes[0].script([Step::fail(Fault::Query).after(ms(41))]);
    assert_eq!(rig.get(0).await.unwrap_err().kind(), ErrorKind::Query);

    rig.nodes[1].probe_as(shardis::ProbeOutcome::degraded("lagging"));
    rig.probe_now().await;
    rig.nodes[0].delay(ms(100));
    assert_eq!(rig.get(0).await.unwrap(), [0]);
}

#[tokio::test(start_paused = true)]
async fn writes_and_primary_only_reads_are_never_hedged() {
    let rig = hedging(|builder| builder).await;
    rig.nodes[0].delay(ms(100));
    rig.put(0, 7).await.unwrap();
    let read = rig.key(&0).read_preference(ReadPreference::PrimaryOnly);
    read.read(|db| db.fetch_all()).await.unwrap();
    rig.key(&0)
        .hedge(Hedge::Off)
        .read(|db| db.fetch_all())
        .await
        .unwrap();
    assert_eq!((rig.calls(), rig.nodes[0].probes()), (vec![3, 0], 1));
}

#[tokio::test(start_paused = true)]
async fn a_hedge_can_wait_for_the_nodes_own_95th_percentile() {
    let rig = hedging(|builder| builder.hedge(Hedge::AtP95)).await;
    // Of 32 reads, the 31st slowest takes 31 ms.
    rig.nodes[0].script((1..=32).rev().map(|n| Step::answer().after(ms(n))));
    rig.nodes[0].script([Step::hang()]);
    for _ in 0..32 {
        rig.get(0).await.unwrap();
    }
    assert_eq!(rig.nodes[1].calls(), 0);
    assert_eq!(timed(rig.get(0)).await.1, ms(31 + 5));
}

#[tokio::test(start_paused = true)]
async fn hedges_and_retries_share_a_tenth_of_the_calls_above_a_floor() {
    let rig = hedging(|builder| builder.health(NoOpPolicy)).await;
    rig.nodes[0].delay(ms(100));
    join_all((0..500).map(|_| rig.get(0))).await;
    assert_eq!(rig.calls(), [500, 50 + 10]);

    rig.nodes[0].script([Step::fail(Fault::Transient); 2]);
    let spent = rig.get(0).await.unwrap_err().kind();
    assert!(matches!(spent, ErrorKind::ShardUnavailable { .. }));
    sleep(ms(1000)).await;
    rig.get(0).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn leaving_a_dead_node_needs_no_budget() {
    let rig = hedging(|b| {
        b.health(NoOpPolicy)
            .retry_budget_percent(0)
            .retry_budget_floor(0)
    })
    .await;
    rig.nodes[0].refuse();
    let results = join_all((0..500).map(|_| rig.get(0))).await;
    assert!(results.iter().all(Result::is_ok));
}

#[tokio::test(start_paused = true)]
async fn lost_hedges_do_not_raise_the_percentile_but_a_slower_node_does() {
    let rig = hedging(|builder| builder.hedge(Hedge::AtP95).retry_budget_floor(0)).await;
    rig.nodes[0].delay(ms(2));
    for n in 1..=1400 {
        let stalls = n > 100 && n % 14 == 0;
        rig.nodes[0].script(stalls.then(Step::hang));
        assert_eq!(
            timed(rig.get(0)).await.1,
            ms(if stalls { 2 + 5 } else { 2 })
        );
    }
    rig.nodes[0].delay(ms(20));
    for _ in 0..300 {
        rig.get(0).await.unwrap();
    }
    rig.nodes[0].script([Step::hang()]);
    assert_eq!(timed(rig.get(0)).await.1, ms(20 + 5));
}
