//! Ending a cluster.

use futures::{StreamExt, join};
use shardis::{ErrorKind, testing::Step};
use tokio::{runtime::Handle, time::sleep};

use crate::rig::{Rig, ms, timed};

fn tasks() -> usize {
    Handle::current().metrics().num_alive_tasks()
}

#[tokio::test(start_paused = true)]
async fn shutdown_refuses_new_calls_and_waits_no_longer_than_those_in_flight() {
    let rig = Rig::new(1).await;
    rig.nodes[0].delay(ms(50));
    let late = async {
        sleep(ms(1)).await;
        rig.get(0).await
    };
    let (early, ((), took), late) = join!(rig.get(0), timed(rig.shutdown(ms(1000))), late);
    assert_eq!((early.unwrap(), took), (vec![0], ms(50)));
    assert_eq!(late.unwrap_err().kind(), ErrorKind::ShuttingDown);
    assert_eq!(tasks(), 0);
}

#[tokio::test(start_paused = true)]
async fn shutdown_cancels_what_outlasts_its_grace_time() {
    let rig = Rig::new(2).await;
    rig.nodes[0].script([Step::hang(); 3]);
    let all = rig.all().rows(|db| db.fetch_all());
    let calls = async { join!(rig.get(0), rig.put(0, 7), all, rig.shutdown(ms(30))) };
    let ((read, write, all, ()), took) = timed(calls).await;
    assert_eq!(read.unwrap_err().kind(), ErrorKind::ShuttingDown);
    assert_eq!(write.unwrap_err().kind(), ErrorKind::OutcomeUnknown);
    assert_eq!(all.unwrap_err().kind(), ErrorKind::ShuttingDown);
    assert_eq!((took, rig.nodes[0].in_flight()), (ms(30), 0));
}

#[tokio::test(start_paused = true)]
async fn dropping_the_last_handle_ends_every_task_and_subscription() {
    let cluster = Rig::new(3).await.cluster;
    let (other, mut events) = (cluster.clone(), cluster.subscribe());
    drop(cluster);
    sleep(ms(1)).await;
    assert_eq!(tasks(), 3);
    drop(other);
    assert!(events.next().await.is_none());
    sleep(ms(1)).await;
    assert_eq!(tasks(), 0);
}

#[tokio::test(start_paused = true)]
async fn a_write_still_queued_at_the_end_of_the_grace_time_is_not_sent() {
    let rig = Rig::with(1, |builder| builder.max_in_flight(1)).await;
    rig.nodes[0].script([Step::hang()]);
    let (_, queued, ()) = join!(rig.put(0, 7), rig.put(0, 8), rig.shutdown(ms(30)));
    assert_eq!(queued.unwrap_err().kind(), ErrorKind::ShuttingDown);
    assert_eq!(rig.nodes[0].rows(), [0]);
}
