//! What the hub and the reporter turn away.

use std::{convert::Infallible, time::Duration};

use futures::stream;
use serde_json::{Value, json};
use shardis::monitor::{
    Monitor,
    axum::{body::Body, extract::Request},
    fleet::{Hub, Reporter},
};

use super::rig::{GOLDEN, TOKEN, accepts, call, hub, post, report, state};

fn stalled() -> Body {
    Body::from_stream(stream::pending::<Result<String, Infallible>>())
}

#[tokio::test(start_paused = true)]
async fn the_token_is_checked_before_the_body_is_read() {
    let twice = format!("Bearer {TOKEN}{TOKEN}");
    let basic = format!("Basic {TOKEN}");
    let wrong = [
        "Bearer ",
        "Bearer s3cret",
        "Bearer s3cret-t0keN",
        TOKEN,
        &twice,
        &basic,
    ];
    for header in wrong.map(Some).into_iter().chain([None]) {
        let mut request = Request::post("/reports");
        if let Some(header) = header {
            request = request.header("authorization", header);
        }
        let (status, _) = call(hub().router(), request.body(stalled()).unwrap()).await;
        assert_eq!(status, 401, "{header:?}");
    }
    assert_eq!(post(&hub(), stalled()).await.0, 408);
}

#[tokio::test]
async fn size_is_limited_whether_or_not_it_is_declared() {
    let hub = hub().max_report_bytes(GOLDEN.len());
    assert_eq!(post(&hub, GOLDEN).await.0, 200);
    let endless = Body::from_stream(stream::repeat(Ok::<_, Infallible>("    ")));
    for body in [format!("{GOLDEN} ").into(), endless] {
        let (status, answer) = post(&hub, body).await;
        assert_eq!(status, 413);
        assert!(answer.to_string().contains("max_report_bytes"));
    }
}

#[tokio::test]
async fn a_thousand_shards_fit_with_the_longest_texts() {
    let mut report = report("pod", "run", 1, &["unhealthy"; 1000]);
    for (at, row) in report["shards"]
        .as_array_mut()
        .unwrap()
        .iter_mut()
        .enumerate()
    {
        row["cluster"] = json!("c".repeat(200));
        row["shard"] = json!(format!("{at:0200}"));
        row["reason"] = json!("queries_timing_out");
        row["detail"] = json!("\"".repeat(240));
        row["outage_ms"] = json!(u64::MAX);
    }
    assert!(accepts(&hub(), report).await);
}

#[tokio::test]
async fn a_bad_report_is_told_what_is_wrong() {
    for (field, value, said) in [
        ("/version", json!(2), "has version 2"),
        ("/instance", json!(""), "`instance` must not be empty"),
        ("/run", json!("r".repeat(201)), "`run` is 201 bytes"),
        ("/sequence", json!(-1), "malformed"),
        ("/shards/0/shard", json!("s".repeat(201)), "limit is 200"),
        ("/shards/0/shard", json!("b"), "listed twice"),
        ("/shards/1/detail", json!("é".repeat(121)), "limit is 240"),
    ] {
        let mut report: Value = serde_json::from_str(GOLDEN).unwrap();
        *report.pointer_mut(field).unwrap() = value;
        let (status, answer) = post(&hub(), report.to_string()).await;
        assert_eq!(status, 400);
        assert!(answer.to_string().contains(said), "{answer}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_damaged_report_is_taken_whole_or_not_at_all() {
    for seed in 0..2000 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut bytes = GOLDEN.as_bytes().to_vec();
        for _ in 0..random.usize(1..4) {
            let at = random.usize(..bytes.len());
            match random.u8(..4) {
                0 => bytes[at] = random.u8(..),
                1 => bytes.truncate(at + 1),
                2 => bytes.insert(at, random.choice(*b"{}[]\",:-9e\\").unwrap()),
                _ => drop(bytes.splice(at..at, [b'9'; 17])),
            }
        }
        let hub = hub();
        let (status, answer) = post(&hub, bytes).await;
        let kept = state(&hub).await["instances"].as_array().unwrap().len();
        let seen = (status, kept, answer["error"].is_string());
        assert!(
            matches!(seen, (200, 1, false) | (400, 0, true)),
            "seed {seed}: {seen:?}"
        );
    }
}

#[test]
fn bad_settings_are_errors_and_nothing_prints_the_token() {
    let url = "http://127.0.0.1:1";
    let reporter = || Reporter::new(url, TOKEN, "pod").unwrap();
    let monitor = Monitor::new().unwrap();
    let errors = [
        (Hub::new("").err(), "token"),
        (Hub::new(format!("{TOKEN}\n")).err(), "token"),
        (Reporter::new(TOKEN, url, "pod").err(), "URL"),
        (
            Reporter::new(format!("{url}?t={TOKEN}"), TOKEN, "pod").err(),
            "query",
        ),
        (Reporter::new(url, TOKEN, "").err(), "instance_name"),
        (
            reporter().interval(Duration::ZERO).start(&monitor).err(),
            "interval",
        ),
        (reporter().start(&monitor).err(), "runtime"),
    ];
    for (error, about) in errors {
        let error = error.unwrap().to_string();
        assert!(error.contains(about) && !error.contains(TOKEN), "{error}");
    }
    assert!(!format!("{:?} {:?}", hub(), reporter()).contains(TOKEN));
}
