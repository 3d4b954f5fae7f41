//! The alert rules and the Grafana dashboard, against promtool and a real scrape.

use std::{collections::BTreeSet, process::Command, time::SystemTime};

use shardis::{
    Cluster,
    feed::{Feed, MemoryStore, Start},
    mongo::{Mongo, mongodb::bson::Document},
    monitor::{Affects, Monitor},
};
use shardis_harness::{Port, eventually};

use crate::{endpoints::Site, telemetry::Stage};

const RULES: &str = include_str!("../../ops/alerts.yml");
const GRAFANA: &str = include_str!("../../ops/grafana.json");

/// The metrics page of a cluster that has been through everything, and of a feed.
async fn scrape() -> String {
    let (stage, monitor) = (Stage::new(|builder| builder), Monitor::new().unwrap());
    monitor.watch(&stage.cluster).unwrap();
    stage.outage().await;
    stage.recovery().await;
    stage.strain().await;

    tokio::time::resume();
    let site = Site::of(monitor.router()).await;
    // A feed has all its series even though its shard never answers.
    let closed = Port::reserve();
    let node = Mongo::new(format!("mongodb://127.0.0.1:{}/shop", closed.number())).unwrap();
    let cluster = Cluster::builder("shop").shard("a", node).build().unwrap();
    let feed = Feed::<Document>::builder("cache", &cluster, MemoryStore::new()).collection("items");
    let feed = feed.start(Start::At(SystemTime::now())).await.unwrap();
    monitor.watch_feed(&feed, Affects::Nothing).unwrap();
    let page = async || site.get("/metrics").await.1;
    eventually("a checkpoint has been timed", async || {
        page().await.contains("shardis_feed_checkpoint_latency")
    })
    .await;
    page().await
}

fn words(text: &str) -> BTreeSet<&str> {
    text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_')
        .collect()
}

fn promtool(command: &mut Command) {
    let output = command
        .output()
        .expect("promtool is needed; run tests/run.sh");
    let printed = [output.stdout, output.stderr].concat();
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&printed)
    );
}

#[tokio::test(start_paused = true)]
async fn every_series_and_label_that_the_files_name_is_on_a_real_scrape() {
    let page = scrape().await;
    let samples: String = page
        .split_inclusive('\n')
        .filter(|line| !line.starts_with('#'))
        .collect();
    let scraped = words(&samples);
    serde_json::from_str::<serde_json::Value>(GRAFANA).unwrap();
    for (file, at_least) in [(RULES, 8), (GRAFANA, 20)] {
        // Every other word with an underscore is PromQL's or Grafana's own.
        let theirs = [
            "histogram_quantile",
            "label_values",
            "last_over_time",
            "__name__",
            "__rate_interval",
        ];
        let mut named = words(file);
        named.retain(|word| word.contains('_') && !theirs.contains(word));
        assert!(named.len() >= at_least, "{named:?}");
        assert_eq!(named.difference(&scraped).collect::<Vec<_>>(), [&""; 0]);
    }
}

#[tokio::test(start_paused = true)]
#[ignore = "needs promtool; run tests/run.sh"]
async fn promtool_accepts_the_page_and_the_rules_pass_their_tests() {
    let page = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&page, scrape().await).unwrap();
    promtool(
        Command::new("promtool")
            .args(["check", "metrics"])
            .stdin(page.reopen().unwrap()),
    );
    let tests = concat!(env!("CARGO_MANIFEST_DIR"), "/ops/alerts.test.yml");
    promtool(Command::new("promtool").args(["test", "rules", tests]));
}
