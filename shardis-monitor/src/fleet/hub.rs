//! The server that reporters push to.

use std::{fmt, sync::Arc, time::Duration};

use axum::{
    Json, Router,
    body::{Body, HttpBody},
    extract::{Request, State},
    http::{StatusCode, header::CACHE_CONTROL},
    response::{IntoResponse, Response},
    routing::{get, post},
};
use futures::StreamExt;
use parking_lot::Mutex;
use shardis_core::{ConfigError, time::Human};
use tokio::{
    sync::Semaphore,
    time::{Instant, timeout},
};

use super::{
    grid::Grid,
    refusal::Refusal,
    registry::{Outcome, Registry, Rules},
    snapshot::{Receipt, Snapshot},
};
use crate::token::Token;

const UPLOAD_TIME: Duration = Duration::from_secs(30);

/// Keeps the latest report of each instance in memory, and shows them side by side.
///
/// It runs no task of its own. Clones, and all routers made from them, share the reports.
///
/// ```
/// # mod shardis { pub use shardis_monitor as monitor; }
/// use shardis::monitor::{axum::Router, fleet::Hub};
///
/// # let token = "example";
/// let app: Router = Router::new().nest_service("/fleet", Hub::new(token)?.router());
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct Hub {
    token: Token,
    rules: Rules,
    max_report_bytes: usize,
    registry: Arc<Mutex<Registry>>,
    /// Bounds how many grids are being drawn, since a request that is given up leaves its job running.
    drawing: Arc<Semaphore>,
}

impl Hub {
    /// A hub that takes reports from bearers of `token`. It fails unless the token is 1 to 1,024
    /// visible ASCII characters.
    pub fn new(token: impl Into<String>) -> Result<Self, ConfigError> {
        Ok(Self {
            token: Token::new(token.into())?,
            rules: Rules {
                max_instances: 256,
                offline_after: Duration::from_secs(60),
                forget_after: Duration::from_secs(15 * 60),
            },
            max_report_bytes: 1 << 20,
            registry: Arc::default(),
            drawing: Arc::new(Semaphore::new(2)),
        })
    }

    /// How many instances it keeps, offline ones included; 256 by default. Others get a 429.
    #[must_use]
    pub fn max_instances(mut self, instances: usize) -> Self {
        self.rules.max_instances = instances;
        self
    }

    /// The largest report that it reads; 1 MiB by default. A larger one gets a 413.
    #[must_use]
    pub fn max_report_bytes(mut self, bytes: usize) -> Self {
        self.max_report_bytes = bytes;
        self
    }

    /// The silence after which an instance is offline, and has no say in verdicts; 60 s by default.
    #[must_use]
    pub fn offline_after(mut self, silence: Duration) -> Self {
        self.rules.offline_after = silence;
        self
    }

    /// The silence after which an offline instance is forgotten; 15 minutes by default.
    #[must_use]
    pub fn forget_after(mut self, silence: Duration) -> Self {
        self.rules.forget_after = silence;
        self
    }

    /// Serves `POST /reports`, `GET /state` and the grid at `GET /`, under any prefix.
    ///
    /// Only reports need the token: anyone who can reach the router can read the rest.
    pub fn router(&self) -> Router {
        self.routes(None)
    }

    /// As [`router`](Self::router), with the grid and the state behind `token`. A browser asks for
    /// it as a password. It fails as [`new`](Self::new) does.
    pub fn router_with_token(&self, token: impl Into<String>) -> Result<Router, ConfigError> {
        Ok(self.routes(Some(Token::new(token.into())?)))
    }

    fn routes(&self, token: Option<Token>) -> Router {
        let pages = Router::new()
            .route("/", get(page))
            .route("/state", get(state));
        crate::guard::guarded(pages, token)
            .route("/reports", post(receive))
            .with_state(self.clone())
    }
}

impl fmt::Debug for Hub {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Hub")
            .field("rules", &self.rules)
            .field("max_report_bytes", &self.max_report_bytes)
            .finish_non_exhaustive()
    }
}

async fn page() -> impl IntoResponse {
    crate::page::page(include_str!("grid.html"), include_str!("grid.js"))
}

async fn state(State(hub): State<Hub>) -> Response {
    let turn = hub.drawing.acquire_owned().await;
    let sightings = hub.registry.lock().sightings(hub.rules, Instant::now());
    // A full hub has hundreds of thousands of cells: too many for a thread of the runtime.
    let draw = move || {
        let _turn = turn;
        ([(CACHE_CONTROL, "no-store")], Json(Grid::new(&sightings))).into_response()
    };
    let drawn = tokio::task::spawn_blocking(draw).await;
    drawn.unwrap_or_else(|_| StatusCode::SERVICE_UNAVAILABLE.into_response())
}

async fn receive(State(hub): State<Hub>, request: Request) -> Result<Json<Receipt>, Refusal> {
    if !hub.token.admits(request.headers()) {
        let why = "a report needs the hub's token, as `Authorization: Bearer`";
        return Err(Refusal::new(StatusCode::UNAUTHORIZED, why));
    }
    let body = timeout(UPLOAD_TIME, read(request.into_body(), hub.max_report_bytes))
        .await
        .map_err(|_| {
            let why = format!("the report did not arrive within {}", Human(UPLOAD_TIME));
            Refusal::new(StatusCode::REQUEST_TIMEOUT, why)
        })??;
    let report =
        Snapshot::parse(&body).map_err(|why| Refusal::new(StatusCode::BAD_REQUEST, why))?;
    let outcome = hub
        .registry
        .lock()
        .record(report, hub.rules, Instant::now());
    match outcome {
        Outcome::Accepted => Ok(Json(Receipt { accepted: true })),
        Outcome::Ignored => Ok(Json(Receipt { accepted: false })),
        Outcome::Full => Err(Refusal::new(
            StatusCode::TOO_MANY_REQUESTS,
            format!(
                "the hub has its limit of {} instances; raise max_instances or lower forget_after",
                hub.rules.max_instances
            ),
        )),
    }
}

async fn read(body: Body, limit: usize) -> Result<Vec<u8>, Refusal> {
    let too_large = || {
        let why = format!("the report is over the limit of {limit} bytes; raise max_report_bytes");
        Refusal::new(StatusCode::PAYLOAD_TOO_LARGE, why)
    };
    if body.size_hint().lower() > limit as u64 {
        return Err(too_large());
    }
    let (mut chunks, mut bytes) = (body.into_data_stream(), Vec::new());
    while let Some(chunk) = chunks.next().await {
        let chunk =
            chunk.map_err(|_| Refusal::new(StatusCode::BAD_REQUEST, "the report was cut off"))?;
        if chunk.len() > limit - bytes.len() {
            return Err(too_large());
        }
        bytes.extend_from_slice(&chunk);
    }
    Ok(bytes)
}
