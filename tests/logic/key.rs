//! Reads of one key, and what each class of fault leads to.

use shardis::{
    ErrorKind, Fault, HealthReason, HealthStatus,
    testing::{Fake, Step},
};

use crate::rig::{Rig, ms, timed};

#[tokio::test(start_paused = true)]
async fn a_key_whose_owner_is_down_fails_at_once_and_no_other_shard_is_asked() {
    let rig = Rig::new(3).await;
    rig.eject(1).await;
    tokio::time::sleep(ms(50)).await;
    let (result, took) = timed(rig.get(4)).await;
    let error = result.unwrap_err();
    assert!(matches!(
        error.kind(),
        ErrorKind::ShardUnavailable { retry_after, .. } if retry_after == Some(ms(200))
    ));
    assert_eq!(
        error.to_string(),
        "orders: shard b skipped (unhealthy for 50 ms: connection refused)"
    );
    assert_eq!((took, rig.calls()), (ms(0), vec![0, 3, 0]));
    assert_eq!(rig.owner(&4).unwrap(), "b");
}

#[tokio::test(start_paused = true)]
async fn a_key_that_cannot_be_placed_is_invalid() {
    let rig = Rig::new(2).await;
    let error = rig.key("7").read(|db| db.fetch_all()).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::InvalidRequest);
    assert!(error.to_string().contains("places integer keys, not text"));
    assert_eq!(rig.owner("7").unwrap_err().to_string(), error.to_string());
}

#[tokio::test(start_paused = true)]
async fn a_read_is_retried_after_a_transient_fault_but_not_for_ever() {
    let rig = Rig::new(1).await;
    rig.nodes[0].script([Step::fail(Fault::Transient); 2]);
    assert_eq!(rig.get(0).await.unwrap(), [0]);
    assert_eq!(rig.calls(), [3]);

    rig.nodes[0].fail(Fault::Transient);
    assert!(
        rig.get(0)
            .await
            .unwrap_err()
            .to_string()
            .contains("deadlock")
    );
    assert_eq!(
        (rig.calls(), rig.status("a")),
        (vec![7], HealthStatus::Healthy)
    );
}

#[tokio::test(start_paused = true)]
async fn a_read_leaves_a_failing_or_full_node_for_a_replica() {
    for fault in [Fault::Node, Fault::Config, Fault::Overloaded] {
        let rig = Rig::with(1, |builder| builder.replica("a", Fake::new([9]))).await;
        assert_eq!(rig.get(0).await.unwrap(), [0]);
        rig.nodes[0].fail(fault);
        assert_eq!(rig.get(0).await.unwrap(), [9], "{fault}");
    }
}

#[tokio::test(start_paused = true)]
async fn only_node_and_config_faults_eject() {
    for (fault, status, reason) in [
        (Fault::Node, HealthStatus::Unhealthy, HealthReason::Failing),
        (
            Fault::Config,
            HealthStatus::Unhealthy,
            HealthReason::Misconfigured,
        ),
        (Fault::Overloaded, HealthStatus::Healthy, HealthReason::Ok),
        (Fault::WrongRole, HealthStatus::Healthy, HealthReason::Ok),
        (Fault::Query, HealthStatus::Healthy, HealthReason::Ok),
    ] {
        let rig = Rig::new(1).await;
        rig.nodes[0].fail(fault);
        for _ in 0..10 {
            rig.get(0).await.unwrap_err();
        }
        let report = rig.report("a");
        assert_eq!(
            (report.status(), report.reason()),
            (status, reason),
            "{fault}"
        );
        let needs_a_person = report.description().contains("needs a person");
        assert_eq!(needs_a_person, fault == Fault::Config);
    }
}

#[tokio::test(start_paused = true)]
async fn the_deadline_covers_retries() {
    let rig = Rig::new(1).await;
    rig.nodes[0].always(Step::fail(Fault::Transient).after(ms(90)));
    let (result, took) = timed(rig.get(0)).await;
    assert_eq!(
        (result.unwrap_err().kind(), took),
        (ErrorKind::Timeout, ms(200))
    );
}

#[tokio::test]
async fn work_that_never_waits_long_still_meets_its_deadline() {
    let rig = Rig::new(1).await;
    let busy = rig.key(&0).timeout(ms(20)).read::<(), _, _>(|_| async {
        loop {
            tokio::task::coop::consume_budget().await;
        }
    });
    assert_eq!(busy.await.unwrap_err().kind(), ErrorKind::Timeout);
}
