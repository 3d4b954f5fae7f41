//! The monitor's routes.

use std::sync::Arc;

use axum::{
    Json, Router,
    extract::State,
    http::{HeaderValue, StatusCode, header},
    middleware::map_response,
    response::{IntoResponse, Response},
    routing::get,
};
use tokio::sync::Semaphore;

use crate::{Monitor, feeds::WatchedFeed, page::page, readiness, report::Report};

/// How many large answers are built at once. Further requests wait their turn.
const BUILDERS: usize = 2;

#[derive(Clone)]
struct Context {
    monitor: Monitor,
    builders: Arc<Semaphore>,
}

impl Context {
    /// Builds an answer off the runtime's workers: for 1,000 shards it is megabytes long.
    async fn build(self, answer: fn(&Monitor) -> Response) -> Response {
        let turn = self.builders.acquire_owned().await;
        let task = tokio::task::spawn_blocking(move || {
            let _turn = turn;
            answer(&self.monitor)
        });
        let failed = |_| StatusCode::INTERNAL_SERVER_ERROR.into_response();
        task.await.unwrap_or_else(failed)
    }
}

pub(crate) fn router(monitor: Monitor) -> Router {
    let mut router = Router::new().route("/", get(dashboard));
    for (path, handler) in [
        ("/healthz", get(healthz)),
        ("/readyz", get(readyz)),
        ("/health", get(health)),
        ("/metrics", get(metrics)),
    ] {
        router = router
            .route(path, handler.clone())
            .route(&format!("{path}/"), handler);
    }
    let builders = Arc::new(Semaphore::new(BUILDERS));
    router
        .route_layer(map_response(uncached))
        .with_state(Context { monitor, builders })
}

async fn dashboard() -> Response {
    page(
        include_str!("dashboard/body.html"),
        concat!(
            include_str!("dashboard/feeds.js"),
            include_str!("dashboard/script.js")
        ),
    )
}

async fn healthz(State(context): State<Context>) -> (StatusCode, String) {
    let feeds = context.monitor.feeds();
    let obstacles = feeds.iter().filter_map(WatchedFeed::liveness_obstacle);
    verdict("ok\n", obstacles.collect())
}

async fn readyz(State(context): State<Context>) -> (StatusCode, String) {
    verdict("ready\n", readiness::obstacles(&context.monitor))
}

fn verdict(all_well: &str, obstacles: Vec<String>) -> (StatusCode, String) {
    if obstacles.is_empty() {
        (StatusCode::OK, all_well.to_owned())
    } else {
        (StatusCode::SERVICE_UNAVAILABLE, obstacles.join("\n") + "\n")
    }
}

async fn health(State(context): State<Context>) -> Response {
    let answer = |monitor: &Monitor| Json(Report::of(monitor)).into_response();
    context.build(answer).await
}

async fn metrics(State(context): State<Context>) -> Response {
    const FORMAT: &str = "text/plain; version=0.0.4; charset=utf-8";
    let answer = |monitor: &Monitor| match monitor.metrics().text() {
        Ok(text) => ([(header::CONTENT_TYPE, FORMAT)], text).into_response(),
        Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()).into_response(),
    };
    context.build(answer).await
}

async fn uncached(mut response: Response) -> Response {
    let headers = response.headers_mut();
    headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    headers.insert(
        header::X_CONTENT_TYPE_OPTIONS,
        HeaderValue::from_static("nosniff"),
    );
    response
}
