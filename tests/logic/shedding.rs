//! Each node's limit and queue, and ejection by error rate.

use futures::{future::join_all, join};
use shardis::{
    Availability, ErrorKind, HealthOptions, HealthReason, HealthStatus, Load, PeriodicPolicy,
    ReactivePolicy, testing::Step,
};
use tokio::time::sleep;

use crate::rig::{Rig, gaps, ms, timed};

#[tokio::test(start_paused = true)]
async fn a_full_node_refuses_at_once_shows_its_load_and_holds_up_no_other() {
    let rig = Rig::with(2, |builder| builder.max_in_flight(2).max_queued(3)).await;
    rig.nodes[0].delay(ms(50));
    let meanwhile = async {
        sleep(ms(1)).await;
        assert_eq!(rig.report("a").load(), Load::new(2, 3, 2));
        assert_eq!(rig.health().saturation(), 2.5);
        assert_eq!(
            rig.put(0, 7).await.unwrap_err().kind(),
            ErrorKind::Overloaded
        );
        let (answer, took) = timed(rig.ask(Availability::best_effort())).await;
        assert_eq!(
            (gaps(answer.unwrap().coverage()), took),
            (vec!["a:overloaded".into()], ms(0))
        );
    };
    let (results, ()) = join!(join_all((0..5).map(|_| rig.get(0))), meanwhile);
    assert!(results.iter().all(Result::is_ok));
    assert_eq!(
        (rig.report("a").load(), rig.calls()),
        (Load::new(0, 0, 2), vec![5, 1])
    );
}

#[tokio::test(start_paused = true)]
async fn waiters_expire_and_that_is_not_the_nodes_fault() {
    for (queue_timeout, waited) in [(ms(20), ms(20)), (ms(5000), ms(200))] {
        let policy = ReactivePolicy::new(HealthOptions::responsive());
        let rig = Rig::with(1, |b| {
            b.health(policy)
                .max_in_flight(1)
                .queue_timeout(queue_timeout)
        })
        .await;
        rig.nodes[0].delay(ms(1000));
        let long = rig.key(&0).read(|db| db.fetch_all());
        let (long, (waiters, took)) = join!(long, timed(join_all((0..10).map(|_| rig.get(0)))));
        assert!(
            waiters
                .into_iter()
                .all(|r| r.unwrap_err().kind() == ErrorKind::Overloaded)
        );
        assert_eq!((long.unwrap(), took), (vec![0], waited));
        assert_eq!(rig.report("a").last_failure(), None);
    }
}

#[tokio::test(start_paused = true)]
async fn a_node_that_fails_every_second_call_is_ejected_only_by_its_error_rate() {
    let plain = HealthOptions::responsive();
    for (options, every, reason) in [
        (plain, 2, HealthReason::Ok),
        (plain.error_rate_threshold(50), 3, HealthReason::Ok),
        (plain.error_rate_threshold(50), 2, HealthReason::ErrorRate),
    ] {
        let rig = Rig::with(1, |builder| builder.health(PeriodicPolicy::new(options))).await;
        let step = |n| {
            if n % every == 0 {
                Step::refuse()
            } else {
                Step::answer()
            }
        };
        rig.nodes[0].script((0..60).map(step));
        join_all((0..60).map(|_| rig.get(0))).await;
        assert_eq!(rig.report("a").reason(), reason);
        sleep(ms(2000)).await;
        assert_eq!(rig.status("a"), HealthStatus::Healthy);
    }
}

#[tokio::test(start_paused = true)]
async fn shards_that_wait_their_turn_are_not_said_to_have_timed_out() {
    let rig = Rig::with(2, |builder| builder.max_concurrency(1)).await;
    rig.nodes[0].hang();
    let error = rig.ask(Availability::best_effort()).await.unwrap_err();
    assert_eq!(
        gaps(error.coverage().unwrap()),
        ["a:timed_out", "b:overloaded"]
    );
}
