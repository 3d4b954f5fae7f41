//! Writes run at most once, and say what became of them.

use shardis::{
    Availability, ErrorKind, Fault,
    testing::{Fake, Step},
};
use tokio::time::sleep;

use crate::rig::{Rig, gaps, ms, timed};

#[tokio::test(start_paused = true)]
async fn a_write_that_may_have_been_applied_is_of_unknown_outcome_and_is_not_run_again() {
    for step in [Step::fail(Fault::Node), Step::hang()] {
        let replica = Fake::new([]);
        let rig = Rig::with(1, |builder| builder.replica("a", replica.clone())).await;
        rig.nodes[0].script([step.after_rows(1)]);
        let error = rig.put(0, 7).await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::OutcomeUnknown);
        assert_eq!((rig.nodes[0].rows(), replica.calls()), (vec![0, 7], 0));
    }
}

#[tokio::test(start_paused = true)]
async fn a_write_that_was_never_sent_says_so() {
    let rig = Rig::new(1).await;
    rig.nodes[0].script([Step::refuse(), Step::refuse().after(ms(500))]);
    let refused = rig.put(0, 7).await.unwrap_err().kind();
    assert!(matches!(refused, ErrorKind::ShardUnavailable { .. }));
    assert_eq!(rig.put(0, 7).await.unwrap_err().kind(), ErrorKind::Timeout);
    assert_eq!(rig.nodes[0].rows(), [0]);
}

#[tokio::test(start_paused = true)]
async fn a_transient_fault_is_returned_and_a_wrong_role_brings_a_probe() {
    let rig = Rig::new(1).await;
    rig.nodes[0].script([Fault::Transient, Fault::WrongRole].map(Step::fail));
    assert_eq!(rig.put(0, 7).await.unwrap_err().kind(), ErrorKind::Query);
    let standby = rig.put(0, 7).await.unwrap_err().kind();
    assert!(matches!(standby, ErrorKind::ShardUnavailable { .. }));
    sleep(ms(1)).await;
    assert_eq!((rig.calls(), rig.nodes[0].probes()), (vec![2], 2));
}

#[tokio::test(start_paused = true)]
async fn a_broadcast_cancels_no_shard_because_another_failed() {
    for (step, kind) in [
        (Step::refuse(), "InsufficientShards"),
        (Step::fail(Fault::Query), "Query"),
        (Step::fail(Fault::Node), "OutcomeUnknown"),
    ] {
        let rig = Rig::new(2).await;
        rig.nodes[0].always(step);
        rig.nodes[1].delay(ms(50));
        let (result, took) = timed(rig.all().write(|db| db.insert([7]))).await;
        let error = result.unwrap_err();
        assert!(format!("{:?}", error.kind()).starts_with(kind), "{error:?}");
        assert_eq!(error.coverage().unwrap().replies()[0].shard(), "b");
        assert_eq!((rig.nodes[1].rows(), took), (vec![1, 7], ms(50)));
    }
}

#[tokio::test(start_paused = true)]
async fn a_best_effort_broadcast_reports_each_outcome() {
    let rig = Rig::new(3).await;
    rig.nodes[0].refuse();
    rig.nodes[1].hang();
    let query = rig
        .all()
        .availability(Availability::best_effort())
        .timeout(ms(100));
    let answer = query.write(|db| db.insert([7])).await.unwrap();
    assert_eq!(gaps(answer.coverage()), ["a:failed", "b:outcome_unknown"]);
    assert_eq!(rig.calls(), [1, 1, 1]);
}

#[tokio::test(start_paused = true)]
async fn a_strict_broadcast_with_a_shard_ejected_writes_nowhere() {
    let rig = Rig::new(2).await;
    rig.eject(0).await;
    rig.all().write(|db| db.insert([7])).await.unwrap_err();
    assert_eq!(rig.nodes[1].calls(), 0);
}
