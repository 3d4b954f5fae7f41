//! Runs the sample against a mock collector.

// The helpers are test code too, though clippy cannot tell.
#![allow(clippy::unwrap_used)]

use std::{sync::mpsc, time::Duration};

use axum::{
    Router,
    body::Bytes,
    http::{StatusCode, Uri},
};
use tokio::{net::TcpListener, process::Command, time::timeout};

/// The exit code, and the output followed by the errors.
async fn run(variables: &[(&str, &str)]) -> (i32, String) {
    let mut command = Command::new(env!("CARGO_BIN_EXE_telemetry-sample"));
    command.env_clear().envs(variables.iter().copied());
    let output = command.kill_on_drop(true).output();
    let output = timeout(Duration::from_secs(90), output).await;
    let output = output.unwrap().unwrap();
    let text = String::from_utf8([output.stdout, output.stderr].concat());
    (output.status.code().unwrap(), text.unwrap())
}

/// Its URL, and the path and body of each request.
async fn collector(status: StatusCode) -> (String, mpsc::Receiver<(Uri, Bytes)>) {
    let (sender, requests) = mpsc::channel();
    let app = Router::new().fallback(move |uri: Uri, body: Bytes| {
        sender.send((uri, body)).unwrap();
        async move { status }
    });
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    tokio::spawn(axum::serve(listener, app).into_future());
    (url, requests)
}

/// A short text attribute, as protobuf encodes it.
fn attribute(key: &str, value: &str) -> String {
    let size = |size: usize| char::from(u8::try_from(size).unwrap());
    let (outer, inner) = (size(value.len() + 2), size(value.len()));
    format!("\n{}{key}\x12{outer}\n{inner}{value}", size(key.len()))
}

#[tokio::test]
async fn both_signals_reach_the_collector_and_say_who_sent_them() {
    let (url, requests) = collector(StatusCode::OK).await;
    let (code, text) = run(&[
        ("OTEL_EXPORTER_OTLP_ENDPOINT", &url),
        ("OTEL_SERVICE_NAME", "checkout"),
        ("ENVIRONMENT", "staging"),
        ("POD_NAME", "checkout-7"),
    ])
    .await;
    assert_eq!(code, 0, "{text}");
    let requests: Vec<_> = requests.try_iter().collect();
    let signals = [
        ("/v1/metrics", "shardis.health.probe.latency"),
        ("/v1/metrics", "shardis.health.shard.skipped"),
        ("/v1/metrics", "shardis.health.shard.recovered"),
        ("/v1/traces", "list_orders"),
        ("/v1/traces", "shardis.query"),
        ("/v1/traces", "b failed (connection refused)"),
    ];
    let text_of = |body| String::from_utf8_lossy(body);
    for (path, name) in signals {
        let mut sent = requests.iter().filter(|(uri, _)| uri.path() == path);
        assert!(sent.any(|(_, body)| text_of(body).contains(name)), "{name}");
    }
    for (uri, body) in &requests {
        for (key, value) in [
            ("service.name", "checkout"),
            ("deployment.environment.name", "staging"),
            ("k8s.pod.name", "checkout-7"),
        ] {
            let found = text_of(body).contains(&attribute(key, value));
            assert!(found, "{uri} lacks {key}");
        }
    }
}

#[tokio::test]
async fn a_collector_that_refuses_is_an_error() {
    let (url, _requests) = collector(StatusCode::BAD_REQUEST).await;
    let (code, text) = run(&[("OTEL_EXPORTER_OTLP_ENDPOINT", &url)]).await;
    assert_eq!((code, text.contains("cannot export")), (1, true), "{text}");
}

#[tokio::test]
async fn with_no_endpoint_it_says_how_to_export() {
    let (code, text) = run(&[]).await;
    assert_eq!(code, 0, "{text}");
    assert!(text.contains("b is unhealthy: 1 of 2 shards"), "{text}");
    assert!(text.contains("OTEL_EXPORTER_OTLP_ENDPOINT=http"), "{text}");
}
