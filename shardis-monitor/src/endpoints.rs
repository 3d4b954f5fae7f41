//! The monitor's routes.

use std::sync::Arc;

use axum::{
    Json, Router,
    extract::State,
    http::{HeaderValue, StatusCode, header},
    middleware::map_response,
    response::{IntoResponse, Response},
    routing::{MethodRouter, get},
};
use tokio::sync::Semaphore;

use crate::{
    feeds::WatchedFeed,
    guard::{guarded, terse},
    page::page,
    report::Report,
    token::Token,
    watchlist::Watchlist,
};

/// How many large answers are built at once. Further requests wait their turn.
const BUILDERS: usize = 2;

#[derive(Clone)]
struct Context {
    list: Arc<Watchlist>,
    builders: Arc<Semaphore>,
}

impl Context {
    /// Builds an answer off the runtime's workers: for 1,000 shards it is megabytes long.
    async fn build(self, answer: fn(&Watchlist) -> Response) -> Response {
        let turn = self.builders.acquire_owned().await;
        let task = tokio::task::spawn_blocking(move || {
            let _turn = turn;
            answer(&self.list)
        });
        let failed = |_| StatusCode::INTERNAL_SERVER_ERROR.into_response();
        task.await.unwrap_or_else(failed)
    }
}

pub(crate) fn router(list: Arc<Watchlist>, token: Option<Token>) -> Router {
    let add = |router: Router<Context>, (path, handler): (&str, MethodRouter<Context>)| {
        let router = router.route(path, handler.clone());
        router.route(&format!("{path}/"), handler)
    };
    let pages = [("/health", get(health)), ("/metrics", get(metrics))].into_iter();
    let pages = pages.fold(Router::new().route("/", get(dashboard)), add);
    let open = [("/healthz", get(healthz)), ("/readyz", get(readyz))].into_iter();
    let open = terse(open.fold(Router::new(), add), token.clone());
    let router = guarded(pages, token).merge(open);
    let builders = Arc::new(Semaphore::new(BUILDERS));
    router
        .route_layer(map_response(uncached))
        .with_state(Context { list, builders })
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
    let feeds = context.list.feeds();
    let obstacles = feeds.iter().filter_map(WatchedFeed::liveness_obstacle);
    verdict("ok\n", obstacles.collect())
}

async fn readyz(State(context): State<Context>) -> (StatusCode, String) {
    verdict("ready\n", context.list.obstacles())
}

fn verdict(all_well: &str, obstacles: Vec<String>) -> (StatusCode, String) {
    if obstacles.is_empty() {
        (StatusCode::OK, all_well.to_owned())
    } else {
        (StatusCode::SERVICE_UNAVAILABLE, obstacles.join("\n") + "\n")
    }
}

async fn health(State(context): State<Context>) -> Response {
    let answer = |list: &Watchlist| Json(Report::of(list)).into_response();
    context.build(answer).await
}

async fn metrics(State(context): State<Context>) -> Response {
    const FORMAT: &str = "text/plain; version=0.0.4; charset=utf-8";
    let answer = |list: &Watchlist| match list.metrics().text() {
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
