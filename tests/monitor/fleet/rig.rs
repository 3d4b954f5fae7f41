//! Calling a hub with no network, serving one on loopback, and instances to report to it.

use std::{convert::Infallible, time::Duration};

use serde_json::{Value, json};
use shardis::{
    Cluster, HealthOptions, ReactivePolicy, Routing,
    monitor::{
        Monitor,
        axum::{
            self, Router, ServiceExt,
            body::{Body, to_bytes},
            extract::Request,
            response::Response,
        },
        fleet::{Hub, Reporter, Reporting},
    },
    testing::Fake,
};
use tokio::net::TcpListener;

pub(super) const TOKEN: &str = "s3cret-t0ken";
pub(super) const GOLDEN: &str = include_str!("report-v1.json");
pub(super) const HOUR: Duration = Duration::from_secs(3600);

pub(super) fn hub() -> Hub {
    Hub::new(TOKEN).unwrap()
}

/// The status and the JSON of the answer.
pub(super) async fn call<S>(mut router: S, request: Request) -> (u16, Value)
where
    S: ServiceExt<Request, Response = Response, Error = Infallible>,
{
    let response = router.call(request).await.unwrap();
    let status = response.status().as_u16();
    let body = to_bytes(response.into_body(), usize::MAX).await.unwrap();
    (status, serde_json::from_slice(&body).unwrap_or_default())
}

pub(super) fn upload(path: &str, body: impl Into<Body>) -> Request {
    let request = Request::post(path).header("authorization", format!("Bearer {TOKEN}"));
    request.body(body.into()).unwrap()
}

pub(super) async fn post(hub: &Hub, body: impl Into<Body>) -> (u16, Value) {
    call(hub.router(), upload("/reports", body)).await
}

/// Whether the hub takes a well-formed report.
pub(super) async fn accepts(hub: &Hub, report: Value) -> bool {
    let (status, answer) = post(hub, report.to_string()).await;
    assert_eq!(status, 200, "{answer}");
    answer["accepted"].as_bool().unwrap()
}

pub(super) async fn state(hub: &Hub) -> Value {
    let request = Request::get("/state").body(Body::empty()).unwrap();
    let (status, state) = call(hub.router(), request).await;
    assert_eq!(status, 200);
    state
}

/// A report on the shards `s0`, `s1` and so on, with these statuses.
pub(super) fn report(instance: &str, run: &str, sequence: u64, statuses: &[&str]) -> Value {
    let shards = statuses.iter().enumerate().map(|(at, status)| {
        json!({ "cluster": "orders", "shard": format!("s{at}"), "status": status, "errors": 0 })
    });
    json!({
        "version": 1, "instance": instance, "run": run, "sequence": sequence,
        "sent_unix_ms": sequence, "shards": shards.collect::<Vec<_>>(),
    })
}

/// Serves until the test's runtime ends, and gives the URL.
pub(super) async fn serve(router: Router) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    tokio::spawn(async { axum::serve(listener, router).await });
    url
}

/// An instance of an application, whose health changes only when it runs queries.
pub(super) struct App {
    pub(super) cluster: Cluster<Fake<u32>>,
    pub(super) nodes: Vec<Fake<u32>>,
    pub(super) monitor: Monitor,
}

impl App {
    pub(super) async fn new(ids: &[impl AsRef<str>]) -> Self {
        let nodes: Vec<_> = ids.iter().map(|_| Fake::new([0])).collect();
        let mut builder = Cluster::builder("orders")
            .routing(Routing::modulo())
            .timeout(HOUR)
            .health(ReactivePolicy::new(HealthOptions::default().cooldown(HOUR)));
        for (id, node) in ids.iter().zip(&nodes) {
            builder = builder.shard(id.as_ref(), node.clone());
        }
        let cluster = builder.build().unwrap();
        cluster.all().rows(|db| db.fetch_all()).await.unwrap();
        let monitor = Monitor::new().unwrap();
        monitor.watch(&cluster).unwrap();
        Self {
            cluster,
            nodes,
            monitor,
        }
    }

    /// Fails this many calls on a shard. Three in a row make it unhealthy.
    pub(super) async fn fail(&self, shard: usize, calls: usize) {
        self.nodes[shard].refuse();
        for _ in 0..calls {
            let key = self.cluster.key(&(shard as u64));
            key.write(|db| db.fetch_all()).await.unwrap_err();
        }
    }

    pub(super) fn report_to(&self, url: &str, name: &str) -> Reporting {
        let reporter = Reporter::new(url, TOKEN, name).unwrap();
        let reporter = reporter.interval(Duration::from_millis(50));
        reporter.start(&self.monitor).unwrap()
    }
}
