//! Feeds on the dashboard, in headless Chromium.

use std::time::SystemTime;

use serde_json::{Value, json};
use shardis::monitor::{Affects, Monitor};
use shardis_harness::Browser;

use super::puppet::{Puppet, stream};
use crate::{
    dashboard::{count, keep, see, visit},
    endpoints::{Site, cluster_of},
};

const FITS: &str = "document.documentElement.scrollWidth <= innerWidth";

async fn open(monitor: &Monitor) -> Browser {
    visit(Site::of(monitor.router()).await.url("/")).await
}

async fn is_shown(browser: &Browser, selector: &str) -> bool {
    let js = format!("document.querySelector({selector:?}).checkVisibility()");
    browser.eval(js).await == "true"
}

fn seconds_ago(seconds: u64) -> u64 {
    (SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs() - seconds) * 1000
}

fn failing(shard: &str, error: &str) -> Value {
    let fields = json!({
        "status": "unhealthy", "reason": "active_failing", "consecutive_failures": 6,
        "last_error": error, "last_failure_unix_ms": seconds_ago(4), "events_per_second": 0.0,
        "last_outage_start_unix_ms": seconds_ago(130),
    });
    stream(shard, fields)
}

#[tokio::test]
#[ignore = "needs Chromium"]
async fn a_feed_appears_beside_its_cluster_and_tells_a_past_outage_from_a_present_one() {
    let (monitor, (cluster, _)) = (Monitor::new().unwrap(), cluster_of("orders", 3));
    monitor.watch(&cluster).unwrap();
    let browser = open(&monitor).await;
    see(&browser, ".counts", "3 healthy").await;
    assert!(!is_shown(&browser, "#feeds").await && !is_shown(&browser, "#to-feeds").await);

    let feed = Puppet::watched(&monitor, "cache", Affects::Readiness);
    for text in ["cache", "✓ healthy", "40 ms lag", "12.5 events/s"] {
        see(&browser, ".feed .summary", text).await;
    }

    let recovered = json!({
        "last_outage_start_unix_ms": seconds_ago(645), "last_outage_end_unix_ms": seconds_ago(600),
        "last_error": "not primary", "last_failure_unix_ms": seconds_ago(610),
    });
    let elsewhere = json!({
        "phase": "unsubscribed", "status": null, "reason": null,
        "last_outage_start_unix_ms": seconds_ago(60),
    });
    let behind = json!({"stale": true, "lagging": true, "lag_ms": 42e3, "unacknowledged": 256});
    feed.set(json!({
        "status": "unhealthy", "description": "s2 is failing", "store_error": "etcd timed out",
        "streams": [
            stream("s3", elsewhere), stream("s0", recovered), stream("s1", behind),
            failing("s2", "connection refused"),
        ],
    }));
    for (place, text) in [
        ("#to-feeds", "✕ 1 feed unhealthy"),
        ("#reasons", "feed cache: s2 is failing"),
        (".description", "s2 is failing"),
        (".store", "etcd timed out"),
        (".stream:nth-child(1)", "Down for 2 min"),
        (".stream:nth-child(1)", "6 failures in a row"),
        (".stream:nth-child(1)", "connection refused"),
        (".stream:nth-child(2)", "not yet acknowledged · Lagging"),
        (".stream:nth-child(3)", "after 45 s"),
        (".stream:nth-child(4)", "not read here"),
    ] {
        see(&browser, place, text).await;
    }
    assert_eq!(count(&browser, ".stream .outage").await, 2);
    assert_eq!(browser.eval("document.title").await, "1 ill · shardis");
    keep(&browser, "feed.png").await;
}

#[tokio::test]
#[ignore = "needs Chromium"]
async fn with_no_cluster_ill_streams_come_first_among_a_thousand_and_any_can_be_found() {
    let monitor = Monitor::new().unwrap();
    let feed = Puppet::watched(&monitor, "cache", Affects::Nothing);
    Puppet::watched(&monitor, "index", Affects::Nothing);
    let healthy = |n| stream(&format!("s{n}"), json!({}));
    let mut streams: Vec<_> = (0..1000).map(healthy).collect();
    let ended =
        json!({"phase": "terminated", "status": "degraded", "reason": "terminated_retrying"});
    streams[500] = stream("s500", ended);
    streams[987] = failing("s987", &"connection refused; ".repeat(25));
    feed.set(json!({"status": "unhealthy", "description": "s987 is failing", "streams": streams}));

    let browser = open(&monitor).await;
    let counts = "1 unhealthy · 1 degraded · 998 healthy";
    see(&browser, ".counts", counts).await;
    see(&browser, ".stream:nth-child(1)", "s987").await;
    see(&browser, ".stream:nth-child(2)", "▲ degraded").await;
    see(&browser, ".more", "50 of 1,000").await;
    assert!(!is_shown(&browser, "#clusters").await && !is_shown(&browser, "aside").await);
    assert_eq!(browser.eval(FITS).await, "true");
    browser.prefer_dark().await;
    keep(&browser, "feed-thousand.png").await;
    browser.resize(420, 800).await;
    assert_eq!(browser.eval(FITS).await, "true");

    let search = "(filter.value = 'S98', filter.dispatchEvent(new Event('input')))";
    browser.eval(search).await;
    assert_eq!(count(&browser, ".stream").await, 11);
    assert_eq!(count(&browser, "[data-stream=s98]:first-child").await, 1);
    see(&browser, "[data-feed=index]", "No stream matches").await;
}

#[tokio::test]
#[ignore = "needs Chromium"]
async fn html_in_any_text_of_a_feed_stays_text() {
    let html = "</script><img src=x><i>\"broken\"</i>";
    let monitor = Monitor::new().unwrap();
    Puppet::watched(&monitor, html, Affects::Readiness).set(json!({
        "status": "unhealthy", "cluster": html, "instance": html, "description": html,
        "store_error": html, "streams": [failing(html, html)],
    }));
    let browser = open(&monitor).await;
    for place in "h2,.summary .muted,.description,.store,.stream th,.why,#reasons".split(',') {
        see(&browser, place, html).await;
    }
    assert_eq!(count(&browser, "img, i").await, 0);
}
