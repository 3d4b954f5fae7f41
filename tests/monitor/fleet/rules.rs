//! What the hub keeps, for how long, and what it makes of it.

use std::time::Duration;

use serde_json::{Value, json};
use shardis::monitor::{
    axum::{Router, body::Body, extract::Request},
    fleet::Hub,
};
use tokio::time::advance;

use super::rig::{GOLDEN, accepts, call, hub, post, report, state, upload};

async fn wait(seconds: u64) {
    advance(Duration::from_secs(seconds)).await;
}

async fn online(hub: &Hub) -> Value {
    state(hub).await["instances"][0]["online"].take()
}

async fn verdicts(hub: &Hub) -> Vec<String> {
    let state = state(hub).await;
    let line = |shard: &Value| format!("{} {}", shard["shard"], shard["verdict"]).replace('"', "");
    state["shards"]
        .as_array()
        .unwrap()
        .iter()
        .map(line)
        .collect()
}

#[tokio::test(start_paused = true)]
async fn the_golden_report_is_read_in_full() {
    let hub = hub();
    assert_eq!(post(&hub, GOLDEN).await, (200, json!({ "accepted": true })));
    wait(1).await;
    let expected = json!({
        "instances": [{
            "name": "pod-1", "online": true, "silent_ms": 1000, "sequence": 1,
            "sent_unix_ms": 1_790_000_000_000_u64, "errors": 3,
        }],
        "shards": [
            { "cluster": "orders", "shard": "b", "verdict": "unconfirmed", "well": [], "views": [{
                "instance": 0, "status": "unhealthy", "errors": 3, "reason": "failing",
                "detail": "connection refused", "outage_ms": 5200,
            }]},
            { "cluster": "orders", "shard": "a", "verdict": "healthy", "well": [0], "views": [] },
        ],
    });
    assert_eq!(state(&hub).await, expected);
}

#[tokio::test]
async fn fields_and_statuses_of_a_later_release_are_tolerated() {
    let hub = hub();
    let mut later = report("pod", "run", 1, &["dormant"]);
    later["zone"] = json!({ "name": "west" });
    later["shards"][0]["weight"] = json!(2);
    assert!(accepts(&hub, later).await);
    assert_eq!(verdicts(&hub).await, ["s0 unknown"]);
}

#[tokio::test(start_paused = true)]
async fn a_stale_or_repeated_report_changes_nothing() {
    let hub = hub();
    assert!(accepts(&hub, report("pod", "run", 5, &["healthy"])).await);
    wait(60).await;
    let before = state(&hub).await;
    for sequence in [4, 5] {
        assert!(!accepts(&hub, report("pod", "run", sequence, &["unhealthy"])).await);
    }
    assert_eq!(state(&hub).await, before);
}

#[tokio::test(start_paused = true)]
async fn a_restart_is_accepted_and_a_late_report_of_the_old_run_is_not() {
    let hub = hub();
    assert!(accepts(&hub, report("pod", "old", 90, &["unhealthy"])).await);
    // Its clock is behind, too.
    assert!(accepts(&hub, report("pod", "new", 1, &["healthy"])).await);
    assert!(!accepts(&hub, report("pod", "old", 91, &["unhealthy"])).await);
    assert!(accepts(&hub, report("pod", "new", 100, &["healthy"])).await);
    wait(60).await;
    assert!(!accepts(&hub, report("pod", "old", 92, &["unhealthy"])).await);
    // The old run turns out to have outlived the new.
    assert!(accepts(&hub, report("pod", "old", 101, &["degraded"])).await);
    assert_eq!(verdicts(&hub).await, ["s0 degraded"]);
}

#[tokio::test(start_paused = true)]
async fn silence_makes_an_instance_offline_and_in_time_frees_its_place() {
    let hub = hub().max_instances(1);
    let mut first = report("pod", "run", 1, &["healthy"]);
    first["sent_unix_ms"] = json!(u64::MAX);
    assert!(accepts(&hub, first).await);
    wait(59).await;
    assert_eq!(online(&hub).await, true);
    wait(1).await;
    assert_eq!(online(&hub).await, false);
    assert!(accepts(&hub, report("pod", "run", 2, &["healthy"])).await);
    assert_eq!(online(&hub).await, true);

    wait(899).await;
    let other = report("other", "run", 1, &[]);
    let (status, answer) = post(&hub, other.to_string()).await;
    assert_eq!(status, 429);
    assert!(answer.to_string().contains("max_instances"));
    wait(1).await;
    assert_eq!(state(&hub).await, json!({ "instances": [], "shards": [] }));
    assert!(accepts(&hub, other).await);
}

#[tokio::test(start_paused = true)]
async fn verdicts_tell_down_from_unreachable_and_heed_only_online_instances() {
    let hub = hub();
    let [ok, slow, bad, new] = ["healthy", "degraded", "unhealthy", "unknown"];
    let one = [ok, new, slow, bad, bad, bad, bad];
    let two = [ok, new, ok, ok, slow, new, bad];
    assert!(
        accepts(
            &hub,
            report("gone", "run", 1, &[bad, ok, ok, ok, ok, ok, ok])
        )
        .await
    );
    wait(60).await;
    assert!(accepts(&hub, report("one", "run", 1, &one)).await);
    assert!(accepts(&hub, report("two", "run", 1, &two)).await);
    assert_eq!(
        verdicts(&hub).await,
        [
            "s6 down",
            "s5 unconfirmed",
            "s3 unreachable",
            "s4 unreachable",
            "s2 degraded",
            "s1 unknown",
            "s0 healthy"
        ]
    );
}

#[tokio::test]
async fn the_router_nests_with_or_without_a_slash() {
    for prefix in ["/ops/fleet", "/ops/fleet/"] {
        let router = Router::new().nest(prefix, hub().router());
        let (status, _) = call(router, upload("/ops/fleet/reports", GOLDEN)).await;
        assert_eq!(status, 200);
    }
    let router = Router::new().nest_service("/fleet", hub().router());
    for path in ["/fleet", "/fleet/", "/fleet/state"] {
        let request = Request::get(path).body(Body::empty()).unwrap();
        assert_eq!(call(router.clone(), request).await.0, 200, "{path}");
    }
}
