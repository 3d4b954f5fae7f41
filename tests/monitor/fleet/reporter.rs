//! Reporters over loopback, to a real hub and to one whose answers the test gives.

use serde_json::{Value, json};
use shardis::monitor::axum::{
    Json, Router,
    http::StatusCode,
    response::{IntoResponse, Redirect, Response},
    routing::post,
};
use shardis_harness::eventually;
use tokio::sync::{mpsc, oneshot};

use super::rig::{App, GOLDEN, TOKEN, hub, serve, state};

type Call = (Value, oneshot::Sender<Response>);

/// A hub that hands each report to the test, and waits for its answer.
async fn puppet() -> (String, mpsc::UnboundedReceiver<Call>) {
    let (calls, received) = mpsc::unbounded_channel();
    let handler = move |Json(report): Json<Value>| async move {
        let (answer, answered) = oneshot::channel();
        calls.send((report, answer)).ok();
        answered.await.unwrap_or_default()
    };
    (
        serve(Router::new().route("/reports", post(handler))).await,
        received,
    )
}

fn receipt(accepted: bool) -> Response {
    Json(json!({ "accepted": accepted })).into_response()
}

#[tokio::test]
async fn a_report_matches_the_golden_file_and_each_start_is_a_new_run() {
    let app = App::new(&["a", "b"]).await;
    app.fail(1, 3).await;
    let mut runs = Vec::new();
    for _ in 0..2 {
        let (url, mut calls) = puppet().await;
        let _reporting = app.report_to(&url, "pod-1");
        let (mut sent, _) = calls.recv().await.unwrap();
        runs.push(sent["run"].to_string());
        let golden: Value = serde_json::from_str(GOLDEN).unwrap();
        for varying in ["/run", "/sent_unix_ms", "/shards/1/outage_ms"] {
            let (value, fixed) = (
                sent.pointer_mut(varying).unwrap(),
                golden.pointer(varying).unwrap(),
            );
            assert_eq!(
                (value.is_u64(), value.is_string()),
                (fixed.is_u64(), fixed.is_string())
            );
            *value = fixed.clone();
        }
        assert_eq!(sent, golden);
    }
    assert_ne!(runs[0], runs[1]);
}

#[tokio::test]
async fn errors_count_from_the_last_delivery_and_each_trouble_is_logged_once() {
    // With one subscriber only, another test's thread could disable these events for all.
    let _second = tracing::Dispatch::new(tracing_subscriber::registry());
    let log = tempfile::NamedTempFile::new().unwrap();
    let subscriber = tracing_subscriber::fmt().with_writer(log.reopen().unwrap());
    let _guard = tracing::subscriber::set_default(subscriber.finish());

    let (url, mut calls) = puppet().await;
    let app = App::new(&["a"]).await;
    app.fail(0, 1).await;
    let _reporting = app.report_to(&url, "pod");
    let busy = || (StatusCode::SERVICE_UNAVAILABLE, format!("no, {TOKEN}")).into_response();
    // The errors in a report; those that happen while it is in flight; the answer.
    let steps = [
        (1, 1, busy()),
        (2, 0, busy()),
        (2, 0, Redirect::temporary("/reports").into_response()),
        (2, 0, receipt(false)),
        (2, 1, receipt(true)),
        (1, 0, receipt(true)),
        (0, 0, receipt(true)),
    ];
    for (sequence, (errors, meanwhile, response)) in (1..).zip(steps) {
        let (report, answer) = calls.recv().await.unwrap();
        assert_eq!(report["sequence"], sequence);
        assert_eq!(report["shards"][0]["errors"], errors, "{report}");
        app.fail(0, meanwhile).await;
        answer.send(response).unwrap();
    }

    let log = std::fs::read_to_string(log).unwrap();
    let lines: Vec<_> = log
        .lines()
        .filter(|line| line.contains("shardis::fleet"))
        .collect();
    assert_eq!(lines.len(), 4, "{log}");
    for (line, said) in lines
        .iter()
        .zip(["was 503", "was 307", "newer one", "again"])
    {
        assert!(line.contains(said), "{log}");
    }
    assert!(!log.contains(TOKEN));
}

#[tokio::test]
async fn a_hung_hub_holds_up_no_query_and_is_given_up_on() {
    let (url, mut calls) = puppet().await;
    let app = App::new(&["a", "b"]).await;
    let _reporting = app.report_to(&url, "pod");
    let (_, mut answer) = calls.recv().await.unwrap();

    tokio::time::pause();
    let start = tokio::time::Instant::now();
    for _ in 0..100 {
        app.cluster.all().rows(|db| db.fetch_all()).await.unwrap();
    }
    assert!(start.elapsed().is_zero(), "a query waited on paused time");
    tokio::time::advance(std::time::Duration::from_secs(10)).await;
    tokio::time::resume();

    answer.closed().await;
    assert_eq!(calls.recv().await.unwrap().0["sequence"], 2);
}

#[tokio::test]
async fn dropping_the_guard_ends_the_task() {
    let (url, mut calls) = puppet().await;
    let app = App::new(&["a"]).await;
    let tasks = tokio::runtime::Handle::current().metrics();
    let before = tasks.num_alive_tasks();
    let reporting = app.report_to(&url, "pod");
    drop(calls.recv().await);
    drop((reporting, calls));
    eventually("its tasks end", async || tasks.num_alive_tasks() <= before).await;
}

#[tokio::test]
async fn two_instances_of_a_thousand_shards_reach_a_nested_hub() {
    let hub = hub();
    let url = serve(Router::new().nest("/fleet", hub.router())).await;
    let ids: Vec<_> = (0..1000).map(|at| format!("s{at}")).collect();
    let (one, two) = (App::new(&ids).await, App::new(&ids).await);
    let _one = one.report_to(&format!("{url}/fleet"), "one");
    let _two = two.report_to(&format!("{url}/fleet/"), "two");
    for (app, verdict) in [(&one, "unreachable"), (&two, "down")] {
        app.fail(777, 3).await;
        eventually(verdict, async || {
            let shards = state(&hub).await["shards"].take();
            shards[0]["shard"] == "s777"
                && shards[0]["verdict"] == verdict
                && shards[999].is_object()
        })
        .await;
    }
}

#[tokio::test]
async fn a_change_of_status_is_reported_without_waiting_for_the_interval() {
    let (url, mut calls) = puppet().await;
    let app = App::new(&["a"]).await;
    let reporter = shardis::monitor::fleet::Reporter::new(&url, TOKEN, "pod").unwrap();
    let _reporting = reporter
        .interval(std::time::Duration::MAX)
        .start(&app.monitor)
        .unwrap();
    let (_, answer) = calls.recv().await.unwrap();
    answer.send(receipt(true)).unwrap();
    app.fail(0, 3).await;
    let next = tokio::time::timeout(std::time::Duration::from_secs(60), calls.recv());
    let (report, _) = next.await.unwrap().unwrap();
    assert_eq!(report["shards"][0]["status"], "unhealthy");
}
