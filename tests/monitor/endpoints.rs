//! The rules of `/healthz`, `/readyz`, `/health` and `/metrics`.

use std::{
    io::Write,
    process::{Command, Stdio},
    time::Duration,
};

use serde_json::{Value, json};
use shardis::{
    Availability, Backend, Cluster, HealthOptions, PeriodicPolicy, ProbeOutcome,
    monitor::{Monitor, axum, axum::Router},
    testing::Fake,
};
use shardis_harness::eventually;
use tokio::net::TcpListener;

pub(crate) type Node = Fake<u32>;

const HOUR: Duration = Duration::from_secs(3600);

/// One probe decides, and none times out.
pub(crate) fn decisive() -> HealthOptions {
    HealthOptions::default()
        .probe_interval(2 * HOUR)
        .probe_timeout(HOUR)
        .cooldown(Duration::from_secs(1))
        .unhealthy_threshold(1)
        .healthy_threshold(1)
}

/// A cluster of the shards `s0`, `s1`, …, which has not had time to probe them.
pub(crate) fn cluster_of(name: &str, shards: u32) -> (Cluster<Node>, Vec<Node>) {
    let nodes: Vec<_> = (0..shards).map(|n| Fake::new([n])).collect();
    let mut builder = Cluster::builder(name)
        .timeout(HOUR)
        .availability(Availability::best_effort())
        .health(PeriodicPolicy::new(decisive()));
    for (n, node) in nodes.iter().enumerate() {
        builder = builder.shard(format!("s{n}"), node.clone());
    }
    (builder.build().unwrap(), nodes)
}

/// Fails a node's probes with this text, and has the cluster notice.
pub(crate) async fn spoil(cluster: &Cluster<Node>, node: &Node, why: &str) {
    node.probe_as(ProbeOutcome::unhealthy(why));
    cluster.probe_now().await;
}

pub(crate) async fn ask(cluster: &Cluster<Node>) {
    cluster.all().rows(|db| db.fetch_all()).await.unwrap();
}

/// A service on loopback, which lasts as long as the test.
pub(crate) struct Site {
    pub(crate) port: u16,
}

impl Site {
    pub(crate) async fn of(app: Router) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let port = listener.local_addr().unwrap().port();
        tokio::spawn(axum::serve(listener, app).into_future());
        Self { port }
    }

    pub(crate) async fn watching(cluster: &Cluster<impl Backend>) -> Self {
        let monitor = Monitor::new().unwrap();
        monitor.watch(cluster).unwrap();
        Self::of(monitor.router()).await
    }

    pub(crate) fn url(&self, path: &str) -> String {
        format!("http://127.0.0.1:{}{path}", self.port)
    }

    async fn fetch(&self, path: &str) -> reqwest::Response {
        #[allow(deprecated)] // The only provider in the build, and no TLS is spoken here.
        let _ = rustls::crypto::ring::default_provider().install_default();
        let client = reqwest::Client::builder().no_proxy().tls_certs_only([]);
        let request = client.build().unwrap().get(self.url(path));
        request.send().await.unwrap()
    }

    pub(crate) async fn get(&self, path: &str) -> (u16, String) {
        let response = self.fetch(path).await;
        (response.status().as_u16(), response.text().await.unwrap())
    }

    async fn assert_ready(&self) {
        assert_eq!(self.get("/readyz").await, (200, "ready\n".into()));
    }

    async fn assert_unready(&self, reason: &str) {
        let (status, text) = self.get("/readyz").await;
        assert!(status == 503 && text.contains(reason), "{status} {text}");
        assert_eq!(self.get("/healthz").await, (200, "ok\n".into()));
    }
}

#[tokio::test]
async fn one_fit_shard_is_enough_by_default_and_no_outage_fails_liveness() {
    let (cluster, nodes) = cluster_of("orders", 2);
    let site = Site::watching(&cluster).await;
    nodes[1].probe_as(ProbeOutcome::degraded("slow"));
    spoil(&cluster, &nodes[0], "disk full").await;
    site.assert_ready().await;
    spoil(&cluster, &nodes[1], "on fire").await;
    site.assert_unready("orders: 0 of 2 shards available").await;
    site.assert_unready("disk full").await;
    nodes[1].probe_as(None);
    eventually("it is ready", async || site.get("/readyz").await.0 == 200).await;
}

#[tokio::test]
async fn a_node_that_has_only_ever_failed_is_not_fit_though_not_yet_ejected() {
    let node = Fake::new([0]);
    node.refuse();
    let policy = PeriodicPolicy::new(decisive().unhealthy_threshold(1000));
    let builder = Cluster::builder("orders").shard("a", node).health(policy);
    let cluster = builder.build().unwrap();
    cluster.probe_now().await;
    let site = Site::watching(&cluster).await;
    site.assert_unready("0 of 1 shards").await;
}

#[tokio::test]
async fn each_cluster_has_its_own_requirement() {
    let ((orders, a), (carts, b)) = (cluster_of("orders", 4), cluster_of("carts", 2));
    let monitor = Monitor::new().unwrap();
    let site = Site::of(monitor.router()).await;
    site.assert_ready().await;
    let need = Availability::at_least_percent(75);
    monitor.watch_needing(&orders, need).unwrap();
    monitor.watch(&carts).unwrap();
    spoil(&carts, &b[0], "down").await;
    spoil(&orders, &a[0], "down").await;
    site.assert_ready().await;
    spoil(&orders, &a[1], "down").await;
    site.assert_unready("orders: 2 of 4 shards available, 3 required")
        .await;
}

#[tokio::test]
async fn a_repeated_name_and_an_impossible_requirement_are_refused() {
    let (monitor, (cluster, _)) = (Monitor::new().unwrap(), cluster_of("orders", 2));
    let too_many = monitor.watch_needing(&cluster, Availability::at_least(3));
    assert!(too_many.unwrap_err().to_string().contains("orders"));
    monitor.watch(&cluster).unwrap();
    let again = monitor.watch(&cluster_of("orders", 1).0);
    assert!(again.unwrap_err().to_string().contains("watched already"));
}

#[tokio::test]
async fn readiness_waits_for_the_first_probes_but_not_for_a_later_node() {
    let (cluster, nodes) = cluster_of("orders", 2);
    nodes[1].hang();
    let site = Site::watching(&cluster).await;
    site.assert_unready("waiting for the first probes").await;

    cluster.replace_node("s1", Fake::new([1])).unwrap();
    eventually("it is ready", async || site.get("/readyz").await.0 == 200).await;
    cluster.add_replica("s0", nodes[1].clone()).unwrap();
    site.assert_ready().await;
}

#[tokio::test]
async fn the_shutdown_of_the_monitor_or_of_a_cluster_ends_readiness() {
    let (cluster, _) = cluster_of("orders", 1);
    cluster.probe_now().await;
    let monitor = Monitor::new().unwrap();
    monitor.watch(&cluster).unwrap();
    let site = Site::of(monitor.router()).await;
    let other = Site::watching(&cluster).await;
    monitor.clone().begin_shutdown();
    site.assert_unready("shutting down").await;
    other.assert_ready().await;
    cluster.shutdown(HOUR).await;
    other.assert_unready("orders: shutting down").await;
}

#[tokio::test]
async fn health_holds_every_report_with_short_errors_and_no_secret() {
    let (cluster, nodes) = cluster_of("orders", 2);
    let site = Site::watching(&cluster).await;
    ask(&cluster).await;
    let error = format!("postgres://app:hunter2@db/x {}", "x".repeat(9999));
    spoil(&cluster, &nodes[1], &error).await;
    ask(&cluster).await;

    let (status, text) = site.get("/health").await;
    assert_eq!(status, 200);
    assert!(text.contains("app:***@db") && text.len() < 6000, "{text}");
    let health: Value = serde_json::from_str(&text).unwrap();
    assert_eq!(health["version"], env!("CARGO_PKG_VERSION"));
    assert!(health["uptime_ms"].is_u64() && health["ready"] == true);
    let orders = &health["clusters"][0];
    assert_eq!(orders["name"], "orders");
    assert_eq!(orders["shards"][1]["nodes"][0]["status"], "unhealthy");
    let totals = json!({"complete": 1, "partial": 1, "failed": 0});
    assert_eq!(orders["queries"], totals);
    let events = orders["events"].as_array().unwrap();
    assert!(events.iter().any(|event| event["status"] == "unhealthy"));

    spoil(&cluster, &nodes[0], &error).await;
    for path in ["/health", "/readyz", "/metrics"] {
        assert!(!site.get(path).await.1.contains("hunter2"), "{path}");
    }
}

#[tokio::test]
async fn every_route_works_under_a_prefix_and_is_never_cached() {
    let router = Monitor::new().unwrap().router();
    let app = Router::new()
        .nest_service("/ops/db", router.clone())
        .nest("/bare", router.clone())
        .nest("/slash/", router);
    let site = Site::of(app).await;
    let mut paths = Vec::from(["/ops/db", "/ops/db/", "/bare", "/slash/"].map(String::from));
    for prefix in ["/ops/db", "/bare", "/slash"] {
        for name in ["healthz", "readyz", "health", "metrics"] {
            paths.extend([format!("{prefix}/{name}"), format!("{prefix}/{name}/")]);
        }
    }
    for path in paths {
        let response = site.fetch(&path).await;
        assert_eq!(response.status(), 200, "{path}");
        assert_eq!(response.headers()["cache-control"], "no-store", "{path}");
    }
    assert_eq!(site.get("/ops/db/other").await.0, 404);
    let page = site.fetch("/bare").await;
    let policy = page.headers()["content-security-policy"].to_str().unwrap();
    assert!(policy.starts_with("default-src 'none'") && !policy.contains("unsafe"));
}

/// The metrics of two clusters, one of them in an outage.
async fn scrape(shards: u32) -> String {
    let ((orders, nodes), (carts, _)) = (cluster_of("orders", shards), cluster_of("carts", shards));
    let monitor = Monitor::new().unwrap();
    monitor.watch(&orders).unwrap();
    monitor.watch(&carts).unwrap();
    orders.add_replica("s0", Fake::new([0])).unwrap();
    spoil(&orders, &nodes[1], "down").await;
    ask(&orders).await;
    Site::of(monitor.router()).await.get("/metrics").await.1
}

#[tokio::test]
async fn metrics_have_their_plain_names_and_room_for_a_thousand_shards() {
    let text = scrape(1000).await;
    for line in [
        "shardis_health_unhealthy_count{cluster=\"orders\"} 1\n",
        "shardis_health_unhealthy_count{cluster=\"carts\"} 0\n",
        "shardis_health_shard_skipped_total{cluster=\"orders\",",
        "shardis_health_probe_latency_bucket{",
        "shardis_query_duration_bucket{cluster=\"orders\",outcome=\"partial\",le=\"0.25\"}",
    ] {
        assert!(text.contains(line), "{line}");
    }
    assert_eq!(text.matches("shardis_health_node_status{").count(), 2001);
    for unwanted in ["otel_", "target_info", "_milliseconds"] {
        assert!(!text.contains(unwanted), "{unwanted}");
    }
}

#[tokio::test]
#[ignore = "needs promtool"]
async fn promtool_accepts_the_metrics() {
    let text = scrape(2).await;
    let mut promtool = Command::new("promtool")
        .args(["check", "metrics"])
        .stdin(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let input = promtool.stdin.as_mut().unwrap();
    input.write_all(text.as_bytes()).unwrap();
    let output = promtool.wait_with_output().unwrap();
    let complaints = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{complaints}");
}
