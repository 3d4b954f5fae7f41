//! A real feed on the monitor. It needs no server to fail.

use std::time::{Duration, SystemTime};

use serde_json::Value;
use shardis::{
    Cluster,
    feed::{Feed, FeedOptions, MemoryStore, Start},
    mongo::{Mongo, mongodb::bson::Document},
    monitor::{Affects, Monitor},
};
use shardis_harness::{Port, eventually};

use crate::endpoints::Site;

#[tokio::test]
async fn a_feed_that_has_ended_shows_everywhere_and_can_be_replaced_once_it_stops() {
    let closed = Port::reserve();
    let node = Mongo::new(format!("mongodb://127.0.0.1:{}/shop", closed.number())).unwrap();
    let cluster = Cluster::builder("shop").shard("a", node).build().unwrap();
    let hour = Duration::from_secs(3600);
    let options = FeedOptions::default()
        .retries(1)
        .retry_delay(Duration::from_millis(1));
    let options = options.resubscribe_delay(hour).max_resubscribe_delay(hour);
    let start = async || {
        let builder = Feed::<Document>::builder("cache", &cluster, MemoryStore::new());
        let builder = builder.options(options.clone());
        builder.start(Start::At(SystemTime::now())).await.unwrap()
    };
    let (feed, monitor) = (start().await, Monitor::new().unwrap());
    let site = Site::of(monitor.router()).await;
    eventually("the stream has ended", async || {
        feed.health().description().contains("terminated_retrying")
    })
    .await;

    // Watched only now, and the counters still have all of it.
    monitor.watch_feed(&feed, Affects::Liveness).unwrap();
    let metrics = site.get("/metrics").await.1;
    let labels = r#"cluster="shop",feed="cache",shard_id="a""#;
    for line in [
        format!("retry_failures_total{{{labels}}} 2"),
        format!("recoveries_total{{{labels}}} 0"),
        format!("terminal_errors_total{{{labels},terminal_reason=\"max_retries\"}} 1"),
        format!("terminal_errors_total{{{labels},terminal_reason=\"non_retryable\"}} 0"),
    ] {
        assert!(
            metrics.contains(&format!("shardis_feed_{line}\n")),
            "{line}\n{metrics}"
        );
    }
    let health: Value = serde_json::from_str(&site.get("/health").await.1).unwrap();
    assert_eq!(
        health["feeds"][0]["streams"][0]["last_error"],
        "connection refused"
    );
    assert_eq!(site.get("/readyz").await.0, 503);

    let second = start().await;
    monitor.watch_feed(&second, Affects::Liveness).unwrap_err();
    feed.shutdown().await.unwrap();
    assert_eq!(
        site.get("/healthz").await,
        (503, "feed cache: it has stopped\n".into())
    );
    monitor.watch_feed(&second, Affects::Nothing).unwrap();
    assert_eq!(site.get("/healthz").await.0, 200);
}

#[tokio::test]
async fn a_feed_that_was_dropped_shows_in_the_metrics_until_it_is_replaced() {
    let closed = Port::reserve();
    let node = Mongo::new(format!("mongodb://127.0.0.1:{}/shop", closed.number())).unwrap();
    let cluster = Cluster::builder("shop").shard("a", node).build().unwrap();
    let monitor = Monitor::new().unwrap();
    let start = async || {
        let builder = Feed::<Document>::builder("cache", &cluster, MemoryStore::new());
        let feed = builder.start(Start::At(SystemTime::now())).await.unwrap();
        monitor.watch_feed(&feed, Affects::Readiness).unwrap();
        feed
    };
    let site = Site::of(monitor.router()).await;
    let value = async |series: &str| {
        let page = site.get("/metrics").await.1;
        let value = page.lines().find_map(|line| line.strip_prefix(series));
        value.map(|value| value.trim().parse::<f64>().unwrap())
    };
    let unhealthy = r#"shardis_feed_status{cluster="shop",feed="cache",health_status="unhealthy"}"#;
    let lag = r#"shardis_feed_lag{cluster="shop",feed="cache",shard_id="a"}"#;

    let feed = start().await;
    let _handle = feed.handle();
    assert_eq!(value(unhealthy).await, None);
    drop(feed);
    eventually("it is unhealthy", async || {
        value(unhealthy).await == Some(1.0)
    })
    .await;
    assert_eq!(site.get("/readyz").await.0, 503);
    let before = value(lag).await.unwrap();
    eventually("its lag grows", async || {
        value(lag).await.unwrap() > before + 0.1
    })
    .await;

    let _second = start().await;
    assert_eq!(value(unhealthy).await, None);
}
