//! What a feed does to `/healthz`, `/readyz`, `/health` and `/metrics`.

use std::sync::Arc;

use serde_json::{Value, json};
use shardis::monitor::{Affects, Monitor};
use shardis_core::MonitoredFeed;

use super::puppet::Puppet;
use crate::endpoints::{Site, cluster_of, spoil};

async fn health(site: &Site) -> Value {
    let (status, text) = site.get("/health").await;
    assert_eq!(status, 200);
    serde_json::from_str(&text).unwrap()
}

#[tokio::test]
async fn an_unhealthy_feed_fails_only_what_it_affects_and_only_until_it_mends() {
    let (ready, alive) = ((200, "ready\n".to_owned()), (200, "ok\n".to_owned()));
    let failed = (503, "feed cache: a is down\n".to_owned());
    for (affects, readyz, healthz) in [
        (Affects::Nothing, &ready, &alive),
        (Affects::Readiness, &failed, &alive),
        (Affects::Liveness, &failed, &failed),
    ] {
        let monitor = Monitor::new().unwrap();
        let feed = Puppet::watched(&monitor, "cache", affects);
        let site = Site::of(monitor.router()).await;
        for (status, readyz, healthz) in [
            ("degraded", &ready, &alive),
            ("unhealthy", readyz, healthz),
            ("healthy", &ready, &alive),
        ] {
            feed.set(json!({"status": status, "description": "a is down"}));
            assert_eq!(&site.get("/readyz").await, readyz, "{affects:?} {status}");
            assert_eq!(&site.get("/healthz").await, healthz, "{affects:?} {status}");
            assert_eq!(health(&site).await["ready"], readyz == &ready);
        }
    }
}

#[tokio::test]
async fn every_obstacle_has_a_line_and_a_shutdown_does_not_fail_liveness() {
    let (monitor, (cluster, nodes)) = (Monitor::new().unwrap(), cluster_of("orders", 1));
    monitor.watch(&cluster).unwrap();
    spoil(&cluster, &nodes[0], "disk full").await;
    let cache = Puppet::watched(&monitor, "cache", Affects::Readiness);
    let index = Puppet::watched(&monitor, "index", Affects::Liveness);
    for feed in [&cache, &index] {
        feed.set(json!({"status": "unhealthy", "description": "down"}));
    }
    let site = Site::of(monitor.router()).await;
    let text = site.get("/readyz").await.1;
    assert!(text.starts_with("orders: 0 of 1"), "{text}");
    assert!(text.ends_with("\nfeed cache: down\nfeed index: down\n"));
    assert_eq!(site.get("/healthz").await.1, "feed index: down\n");

    index.set(json!({"status": "healthy"}));
    monitor.begin_shutdown();
    assert_eq!(site.get("/healthz").await.0, 200);
}

#[tokio::test]
async fn health_lists_each_feed_as_it_reports_itself_and_survives_a_bad_report() {
    let monitor = Monitor::new().unwrap();
    let site = Site::of(monitor.router()).await;
    assert_eq!(health(&site).await["feeds"], json!([]));

    let bad = Puppet::watched(&monitor, "index", Affects::Nothing);
    *bad.health.lock().unwrap() = json!("no object");
    let good = Puppet::watched(&monitor, "cache", Affects::Nothing);
    let feeds = &health(&site).await["feeds"];
    assert_eq!(feeds[0]["name"], "index");
    assert_eq!(feeds[0]["status"], "unhealthy");
    assert_eq!(feeds[1], *good.health.lock().unwrap());
}

#[tokio::test]
async fn a_second_feed_of_one_name_is_refused_and_adds_no_metrics() {
    let (monitor, (cluster, _)) = (Monitor::new().unwrap(), cluster_of("cache", 1));
    // A cluster's name is no clash.
    monitor.watch(&cluster).unwrap();
    Puppet::watched(&monitor, "cache", Affects::Nothing);
    let twin: Arc<dyn MonitoredFeed> = Puppet::new("cache");
    let error = monitor.watch_feed(twin, Affects::Liveness).unwrap_err();
    assert_eq!(
        error.to_string(),
        "feed `cache`: a feed of this name is watched already"
    );

    let site = Site::of(monitor.router()).await;
    assert_eq!(health(&site).await["feeds"].as_array().unwrap().len(), 1);
    let page = site.get("/metrics").await.1;
    let counted = "shardis_feed_events_total{feed=\"cache\"} 7\n";
    assert!(page.contains(counted), "{page}");
}
