//! Reads of a shard of which one node is unwell, though its probe passes.

use shardis::{
    Fault, HealthOptions, PeriodicPolicy, ProbeOutcome, ReadPreference, Role, testing::Step,
};
use tokio::time::{sleep, timeout};

use crate::rig::{Rig, ms};

/// How many of so many reads, 10 ms apart, fail.
async fn failures(rig: &Rig, reads: usize) -> usize {
    let mut failed = 0;
    for _ in 0..reads {
        failed += usize::from(rig.get(0).await.is_err());
        sleep(ms(10)).await;
    }
    failed
}

#[tokio::test(start_paused = true)]
async fn a_replica_that_fails_at_once_repels_reads_until_it_mends() {
    for fault in [Fault::Transient, Fault::Overloaded] {
        let prefer = ReadPreference::PreferReplica;
        let rig = Rig::replicated(3, |builder| builder.read_preference(prefer)).await;
        rig.nodes[1].fail(fault);
        rig.nodes[2].delay(ms(5));
        assert_eq!(failures(&rig, 1000).await, 0);
        let asked = rig.nodes[1].calls();
        assert!(asked < 25, "{fault}: asked {asked} times");

        rig.nodes[1].answer();
        assert_eq!(failures(&rig, 1000).await, 0);
        assert!(rig.nodes[1].calls() > asked + 500);
    }
}

#[tokio::test(start_paused = true)]
async fn a_retry_goes_to_a_node_not_yet_tried() {
    let rig = Rig::replicated(2, |builder| builder).await;
    rig.nodes[0].fail(Fault::Transient);
    assert_eq!(rig.get(0).await.unwrap(), [1]);
    assert_eq!(rig.calls(), [1, 1]);
}

#[tokio::test(start_paused = true)]
async fn reads_leave_a_primary_whose_queries_hang_unless_they_must_have_it() {
    let rig = Rig::replicated(2, |builder| builder).await;
    rig.nodes[0].probe_as(ProbeOutcome::healthy());
    rig.nodes[0].hang();
    assert!(failures(&rig, 100).await <= 3);

    let strict = rig.key(&0).read_preference(ReadPreference::PrimaryOnly);
    strict.read(|db| db.fetch_all()).await.unwrap_err();

    rig.nodes[0].answer();
    assert_eq!(failures(&rig, 1000).await, 0);
    assert_eq!(rig.get(0).await.unwrap(), [0]);
}

#[tokio::test(start_paused = true)]
async fn reads_leave_a_primary_that_was_slow_before_it_hung() {
    let rig = Rig::replicated(2, |builder| builder).await;
    rig.nodes[0].probe_as(ProbeOutcome::healthy());
    rig.nodes[0].delay(ms(170));
    assert_eq!(failures(&rig, 10).await, 0);
    rig.nodes[0].hang();
    assert!(failures(&rig, 100).await <= 3);
}

#[tokio::test(start_paused = true)]
async fn reads_leave_a_hung_primary_though_their_callers_give_up_before_the_deadline() {
    let rig = Rig::replicated(2, |builder| builder.timeout(ms(5000))).await;
    rig.nodes[0].probe_as(ProbeOutcome::healthy());
    rig.nodes[0].hang();
    let mut given_up = 0;
    for _ in 0..100 {
        let read = timeout(ms(2000), rig.key(&0).read(|db| db.fetch_all()));
        given_up += u32::from(read.await.is_err());
    }
    assert_eq!(given_up, 3);
}

#[tokio::test(start_paused = true)]
async fn streams_leave_a_node_that_cuts_them_off() {
    let rig = Rig::replicated(2, |builder| builder).await;
    rig.nodes[0].always(Step::fail(Fault::Transient).after_rows(1));
    let mut cut_off = 0;
    for _ in 0..200 {
        let stream = rig.all().stream(|db| db.fetch());
        cut_off += u32::from(stream.into_answer().await.is_err());
        sleep(ms(10)).await;
    }
    assert!(cut_off < 10, "{cut_off}");
}

#[tokio::test(start_paused = true)]
async fn max_lag_holds_for_a_replica_that_fell_behind_since_its_probe() {
    let rig = Rig::replicated(2, |builder| {
        builder
            .health(PeriodicPolicy::new(HealthOptions::production()))
            .read_preference(ReadPreference::PreferReplica)
            .max_lag(ms(1000))
    })
    .await;
    let behind = |lag| {
        let replica = ProbeOutcome::healthy().with_role(Role::Replica);
        rig.nodes[1].probe_as(replica.with_lag(lag));
    };
    behind(ms(0));
    rig.probe_now().await;
    sleep(ms(5000)).await;
    assert_eq!(rig.get(0).await.unwrap(), [1]);

    sleep(ms(5000)).await;
    behind(ms(5000));
    assert_eq!(rig.get(0).await.unwrap(), [0]);
}
