//! Admitting a call to a healthy node and recording its success, beside two circuit breakers.

use std::hint::black_box;
use std::sync::Arc;

use failsafe::CircuitBreaker;
use recloser::Recloser;
use shardis::testing::Fake;
use shardis::{HealthStatus, HealthTracker, PeriodicPolicy};

use super::spin::Spin;
use crate::runner::Comparison;

pub(crate) async fn run() {
    let tracker = HealthTracker::new("orders", PeriodicPolicy::default()).expect("a tracker");
    let node = tracker.watch("a", Arc::new(Fake::new([0])));
    tracker.probe_now().await;
    assert_eq!(node.status(), HealthStatus::Healthy);

    for (threads, title) in [(1, "1 thread"), (2, "2 threads")] {
        let (recloser, failsafe) = (Recloser::default(), failsafe::Config::new().build());
        let (node, same) = (node.clone(), node.clone());
        let exact = move |input| {
            let ticket = black_box(&same).admit().expect("a healthy node");
            call(input).expect("a success");
            same.succeeded_at(ticket, tokio::time::Instant::now());
        };
        let shardis = move |input| {
            let ticket = black_box(&node).admit().expect("a healthy node");
            call(input).expect("a success");
            node.succeeded(ticket);
        };
        let recloser = move |input| _ = black_box(&recloser).call(|| call(input)).expect("closed");
        let failsafe = move |input| _ = black_box(&failsafe).call(|| call(input)).expect("closed");
        Comparison::new(format!("Admit a call and record its success, {title}"))
            .with("shardis", Spin::on(threads, shardis))
            .with_goal("recloser", Spin::on(threads, recloser), 1.0)
            .with_goal("failsafe", Spin::on(threads, failsafe), 1.0)
            .with("the exact clock", Spin::on(threads, exact))
            .run()
            .await;
    }
}

fn call(input: u64) -> Result<u64, ()> {
    black_box(Ok(input))
}
