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
    assert_eq!(site.get("/healthz").await.0, 200);

    let second = start().await;
    monitor.watch_feed(&second, Affects::Liveness).unwrap_err();
    feed.shutdown().await.unwrap();
    assert_eq!(
        site.get("/healthz").await,
        (503, "feed cache: it has stopped\n".into())
    );
    monitor.watch_feed(&second, Affects::Liveness).unwrap();
    assert_eq!(site.get("/healthz").await.0, 200);
}
