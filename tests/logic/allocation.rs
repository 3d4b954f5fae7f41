//! The steps that every call takes on a healthy node allocate nothing.

use std::sync::Arc;

use allocation_counter::measure;
use shardis::{
    Fault, HealthStatus, HealthTracker, PeriodicPolicy, Placement, Routing, testing::Fake,
};

#[tokio::test]
async fn admitting_a_call_and_recording_its_success_allocate_nothing() {
    let tracker = HealthTracker::new("orders", PeriodicPolicy::default()).unwrap();
    let node = tracker.watch("a", Arc::new(Fake::new([0])));
    tracker.probe_now().await;
    let probed = node.report().last_success();
    // Long enough for every clock to tick.
    let start = std::time::Instant::now();
    let successes = measure(|| {
        while start.elapsed().as_millis() < 50 {
            assert_eq!(node.status(), HealthStatus::Healthy);
            node.succeeded(node.admit().unwrap());
        }
    });
    assert_eq!(successes.count_total, 0);
    node.succeeded(node.admit().unwrap());
    assert!(node.report().last_success() > probed);

    let failure = measure(|| node.failed(node.admit().unwrap(), Fault::Node, "refused"));
    assert!(failure.count_total > 0, "the counter sees nothing");
    node.succeeded(node.admit().unwrap());
    assert_eq!(node.report().consecutive_failures(), 0);
}

#[test]
fn routing_a_key_allocates_nothing() {
    for routing in [Routing::rendezvous(), Routing::jump()] {
        let placement = Placement::new(routing, ["a", "b", "c"]).unwrap();
        let routed = measure(|| assert!(placement.owner(&7).and(placement.owner("x")).is_ok()));
        assert_eq!(routed.count_total, 0);
    }
}
