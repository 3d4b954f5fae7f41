//! The dashboard, in headless Chromium.
//!
//! With `SHARDIS_SCREENSHOTS` set to a folder, the tests save what they see there.

use std::{
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use shardis::{
    Availability, Backend, Cluster, Fault, HealthProbe, PeriodicPolicy, ProbeOutcome, Role,
    monitor::{
        Monitor,
        axum::{
            Router,
            extract::Request,
            http::StatusCode,
            middleware::{Next, from_fn},
            response::IntoResponse,
        },
    },
    testing::Fake,
};
use shardis_harness::{Browser, eventually};

use crate::endpoints::{Node, Site, ask, cluster_of, decisive, spoil};

pub(crate) async fn visit(url: String) -> Browser {
    let browser = Browser::start().await;
    browser.open(url).await;
    browser
}

/// Waits until the first element that `selector` finds shows `text`.
pub(crate) async fn see(browser: &Browser, selector: &str, text: &str) {
    let js = format!("document.querySelector({selector:?})?.innerText ?? ''");
    let what = format!("{selector} shows {text}");
    eventually(&what, async || browser.eval(&js).await.contains(text)).await;
}

pub(crate) async fn count(browser: &Browser, selector: &str) -> usize {
    let js = format!("document.querySelectorAll({selector:?}).length");
    browser.eval(js).await.parse().unwrap()
}

pub(crate) async fn keep(browser: &Browser, name: &str) {
    if let Some(folder) = std::env::var_os("SHARDIS_SCREENSHOTS") {
        browser.screenshot(Path::new(&folder).join(name)).await;
    }
}

#[tokio::test]
#[ignore = "needs Chromium"]
async fn a_shard_is_seen_to_break_and_mend_under_a_prefix() {
    let (cluster, nodes) = cluster_of("orders", 4);
    let monitor = Monitor::new().unwrap();
    monitor.watch(&cluster).unwrap();
    let site = Site::of(Router::new().nest_service("/ops/db", monitor.router())).await;
    let browser = visit(site.url("/ops/db/")).await;
    see(&browser, ".counts", "4 healthy").await;
    browser.open(site.url("/ops/db?from=alert")).await;
    see(&browser, ".answers", "No queries yet").await;

    spoil(&cluster, &nodes[2], "disk full").await;
    ask(&cluster).await;
    for text in ["s2", "✕ unhealthy", "Down for", "trial", "disk full"] {
        see(&browser, ".tile", text).await;
    }
    see(&browser, ".answers", "0 complete · 1 partial").await;
    see(&browser, ".event", "healthy → unhealthy").await;
    keep(&browser, "four.png").await;

    nodes[2].probe_as(None);
    see(&browser, "[data-shard=s2]", "✓ healthy").await;
    see(&browser, "[data-shard=s2]", "Last error").await;
    see(&browser, ".event", "unhealthy → healthy").await;
    monitor.begin_shutdown();
    see(&browser, "#reasons", "shutting down").await;
}

#[tokio::test]
#[ignore = "needs Chromium"]
async fn ill_shards_come_first_among_a_thousand_and_any_can_be_opened() {
    let (cluster, nodes) = cluster_of("orders", 1000);
    nodes[500].probe_as(ProbeOutcome::degraded("slow"));
    spoil(&cluster, &nodes[987], "disk full").await;
    let browser = visit(Site::watching(&cluster).await.url("/")).await;
    see(
        &browser,
        ".counts",
        "1 unhealthy · 1 degraded · 998 healthy",
    )
    .await;
    see(&browser, ".tile:nth-child(1)", "s987").await;
    see(&browser, ".tile:nth-child(2)", "s500").await;
    assert_eq!(count(&browser, ".chip").await, 998);
    let fits = "document.documentElement.scrollWidth <= innerWidth";
    assert_eq!(browser.eval(fits).await, "true");
    keep(&browser, "thousand.png").await;

    let click = "document.querySelector('[data-shard=s7]').click()";
    browser.eval(click).await;
    see(&browser, ".tile h3", "s7").await;
}

#[tokio::test]
#[ignore = "needs Chromium"]
async fn it_says_when_it_has_lost_contact_and_finds_it_again() {
    let (monitor, (cluster, _)) = (Monitor::new().unwrap(), cluster_of("orders", 4));
    monitor.watch(&cluster).unwrap();
    let (failing, silent) = (Arc::<AtomicBool>::default(), Arc::<AtomicBool>::default());
    let switches = (failing.clone(), silent.clone());
    let gate = from_fn(move |request: Request, next: Next| {
        let [failing, silent] = [&switches.0, &switches.1].map(|s| s.load(Ordering::SeqCst));
        async move {
            match (failing, silent) {
                (true, _) => StatusCode::BAD_GATEWAY.into_response(),
                (_, true) => std::future::pending().await,
                _ => next.run(request).await,
            }
        }
    });
    let browser = visit(Site::of(monitor.router().layer(gate)).await.url("/")).await;
    see(&browser, ".counts", "4 healthy").await;
    for (switch, why) in [(failing, "HTTP 502"), (silent, "timed out")] {
        switch.store(true, Ordering::SeqCst);
        see(&browser, "body.lost #lost", why).await;
        assert_eq!(count(&browser, ".tile").await, 4);
        keep(&browser, "lost.png").await;
        switch.store(false, Ordering::SeqCst);
        see(&browser, "body:not(.lost) .counts", "4 healthy").await;
    }
}

#[tokio::test]
#[ignore = "needs Chromium"]
async fn html_in_a_name_an_id_or_an_error_stays_text() {
    let (name, id, error) = ("<i>orders", "<img src=x>", "</script><i>\"broken\"</i>");
    let node = Fake::new([0]);
    let builder = Cluster::builder(name).shard(id, node.clone());
    let policy = PeriodicPolicy::new(decisive());
    let cluster = builder.health(policy).build().unwrap();
    spoil(&cluster, &node, error).await;
    let browser = visit(Site::watching(&cluster).await.url("/")).await;
    see(&browser, "h2", name).await;
    for place in [".tile", ".event", "#reasons"] {
        see(&browser, place, id).await;
        see(&browser, place, error).await;
    }
    assert_eq!(count(&browser, "img, i").await, 0);
}

/// A node whose probes take a few milliseconds, so that its sparkline has a shape.
struct Distant(Node);

#[async_trait::async_trait]
impl HealthProbe for Distant {
    async fn probe(&self) -> ProbeOutcome {
        tokio::time::sleep(Duration::from_millis(fastrand::u64(1..7))).await;
        self.0.probe().await
    }
}

impl Backend for Distant {
    type Lease = <Node as Backend>::Lease;
    type Error = <Node as Backend>::Error;

    async fn lease(&self) -> Result<Self::Lease, Self::Error> {
        self.0.lease().await
    }

    fn classify(error: &Self::Error) -> Fault {
        Node::classify(error)
    }
}

#[tokio::test]
#[ignore = "needs Chromium"]
async fn tiles_show_role_lag_and_latency_in_light_and_dark() {
    let ms = Duration::from_millis;
    let primary = || ProbeOutcome::healthy().with_role(Role::Primary);
    let replica = |lag| primary().with_role(Role::Replica).with_lag(ms(lag));
    let nodes: Vec<_> = (0..11).map(|n| Fake::new([n])).collect();
    let mut builder = Cluster::builder("orders")
        .timeout(Duration::from_secs(3600))
        .availability(Availability::best_effort())
        .health(PeriodicPolicy::new(decisive().cooldown(ms(30_000))));
    let ids = "eu-1 eu-2 eu-3 us-1 us-2 us-3 ap-1 ap-2".split(' ');
    for (id, node) in ids.zip(&nodes) {
        node.probe_as(primary());
        builder = builder.shard(id, Distant(node.clone()));
    }
    for (id, node) in ["eu-1", "us-1", "ap-1"].into_iter().zip(&nodes[8..]) {
        node.probe_as(replica(40));
        builder = builder.replica(id, Distant(node.clone()));
    }
    let cluster = builder.build().unwrap();
    let site = Site::watching(&cluster).await;
    let ask = async || cluster.all().rows(|db| db.fetch_all()).await.unwrap();
    for _ in 0..47 {
        cluster.probe_now().await;
        ask().await;
    }
    nodes[9].probe_as(replica(42_000).or_degraded("42 s behind its primary"));
    nodes[6].probe_as(ProbeOutcome::unhealthy("the system is shutting down"));
    nodes[2].probe_as(ProbeOutcome::unhealthy("connection refused"));
    cluster.probe_now().await;
    for _ in 0..3 {
        ask().await;
    }

    let browser = visit(site.url("/")).await;
    browser.resize(1240, 670).await;
    see(&browser, "[data-shard=us-1]", "replica · lag 42 s").await;
    see(&browser, ".answers", "94% of answers complete").await;
    assert_eq!(count(&browser, ".node polyline").await, 11);
    let background = "getComputedStyle(document.body).backgroundColor";
    let light = browser.eval(background).await;
    keep(&browser, "dashboard.png").await;
    browser.prefer_dark().await;
    assert_ne!(browser.eval(background).await, light);
    keep(&browser, "dark.png").await;
}
