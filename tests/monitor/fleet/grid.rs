//! The grid in Chromium. With `SHARDIS_SCREENSHOTS` set to a folder, the tests save what they see.

use std::{
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use serde_json::json;
use shardis::monitor::axum::{
    Router,
    extract::Request,
    http::StatusCode,
    middleware::{Next, from_fn},
    response::IntoResponse,
};
use shardis_harness::{Browser, eventually};

use super::rig::{App, HOUR, accepts, hub, report, serve};

async fn visit(url: String) -> Browser {
    let browser = Browser::start().await;
    browser.open(url).await;
    browser
}

async fn see(browser: &Browser, selector: &str, text: &str) {
    let js = format!("[...document.querySelectorAll({selector:?})].map(e => e.textContent).join()");
    let what = format!("{selector} shows {text}");
    eventually(&what, async || browser.eval(&js).await.contains(text)).await;
}

async fn keep(browser: &Browser, name: &str) {
    if let Some(folder) = std::env::var_os("SHARDIS_SCREENSHOTS") {
        browser.screenshot(Path::new(&folder).join(name)).await;
    }
}

#[tokio::test]
#[ignore = "needs Chromium"]
async fn the_grid_follows_a_shard_from_cut_off_to_down() {
    let hub = hub().offline_after(HOUR).forget_after(2 * HOUR);
    assert!(accepts(&hub, report("api-0", "run", 1, &["healthy"; 6])).await);
    tokio::time::pause();
    tokio::time::advance(HOUR + Duration::from_secs(60)).await;
    tokio::time::resume();

    let url = serve(Router::new().nest("/fleet", hub.router())).await + "/fleet";
    let mut apps = Vec::new();
    for name in ["api-1", "api-2", "api-3"] {
        let app = App::new(&["s0", "s1", "s2", "s3", "s4", "s5"]).await;
        apps.push((app.report_to(&url, name), app));
    }
    let browser = visit(url).await;
    see(&browser, "#count", "3 of 4 instances online").await;
    see(&browser, "#summary", "6 healthy").await;

    apps[1].1.fail(4, 3).await;
    see(&browser, "#shards tr:first-child", "api-2 cannot reach it").await;
    see(&browser, "#shards tr:first-child .cell", "⊘,✓,✓,–").await;
    for (_, app) in [&apps[0], &apps[2]] {
        app.fail(4, 3).await;
    }
    see(&browser, "#shards tr:first-child", "down 3 instances agree").await;
    see(&browser, "#shards tr:first-child .cell", "✕,✕,✕,–").await;
    apps[2].1.fail(1, 3).await;
    see(&browser, "#shards tr:nth-child(2)", "api-3 cannot reach it").await;
    keep(&browser, "fleet.png").await;
}

#[tokio::test]
#[ignore = "needs Chromium"]
async fn html_stays_text_and_lost_contact_is_announced() {
    let html = "<img src=x onerror=alert(1)></script><i>";
    let hub = hub().offline_after(HOUR);
    let mut sent = report(html, "run", 1, &["unhealthy"]);
    for field in ["cluster", "shard", "reason", "detail"] {
        sent["shards"][0][field] = json!(format!("{field}{html}"));
    }
    let broken = Arc::new(AtomicBool::new(false));
    let flag = Arc::clone(&broken);
    let gate = from_fn(move |request: Request, next: Next| {
        let broken = flag.load(Ordering::SeqCst);
        async move {
            match broken {
                true => StatusCode::BAD_GATEWAY.into_response(),
                false => next.run(request).await,
            }
        }
    });
    let router = Router::new().nest("/fleet/", hub.router()).layer(gate);
    let browser = visit(serve(router).await + "/fleet/").await;
    see(&browser, "#empty:not([hidden])", "No instance").await;

    assert!(accepts(&hub, sent).await);
    see(&browser, "#instances", html).await;
    for field in ["cluster", "shard", "reason", "detail"] {
        see(&browser, "#shards", &format!("{field}{html}")).await;
    }
    let point =
        "document.querySelector('.cell').dispatchEvent(new Event('pointerover', {bubbles: true}))";
    browser.eval(point).await;
    see(&browser, "#detail", &format!("detail{html}")).await;
    let elements = "document.querySelectorAll('img, i').length";
    assert_eq!(browser.eval(elements).await, "0");

    broken.store(true, Ordering::SeqCst);
    see(&browser, "body.lost #lost", "Lost contact").await;
    broken.store(false, Ordering::SeqCst);
    see(&browser, "body:not(.lost) #count", "1 of 1").await;
}

#[tokio::test]
#[ignore = "needs Chromium"]
async fn a_large_fleet_shows_the_ill_first_and_finds_the_rest() {
    let hub = hub().offline_after(HOUR);
    for instance in 0..20 {
        let mut statuses = ["healthy"; 1000];
        statuses[987] = "unhealthy";
        statuses[12] = if instance % 3 == 0 {
            "degraded"
        } else {
            "healthy"
        };
        if instance == 7 {
            statuses[500..503].fill("unhealthy");
        }
        let name = format!("orders-api-{instance:02}");
        assert!(accepts(&hub, report(&name, "run", 1, &statuses)).await);
    }
    let browser = visit(serve(hub.router()).await).await;
    see(&browser, "#shards tr:first-child th", "s987").await;
    see(&browser, "#more:not([hidden])", "of 1000 shards").await;
    keep(&browser, "fleet-large.png").await;
    let search = "byId('filter').value = 's999', byId('filter').dispatchEvent(new Event('input'))";
    browser.eval(search).await;
    see(&browser, "#shards tr:only-child th", "s999").await;
}
