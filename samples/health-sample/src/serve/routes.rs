//! The service's own endpoints: the orders, and the controls.

use std::fmt::Display;
use std::io;
use std::sync::Arc;

use serde::Deserialize;
use serde_json::{Value, json};
use shardis::monitor::axum::extract::rejection::QueryRejection;
use shardis::monitor::axum::extract::{Path, Query, State};
use shardis::monitor::axum::http::StatusCode;
use shardis::monitor::axum::routing::{get, post};
use shardis::monitor::axum::{Json, Router};
use shardis::{Availability, ErrorKind};

use super::shards::{File, IDS, Shards};
use crate::shop;

type Refusal = (StatusCode, Json<Value>);
type Reply = Result<Json<Value>, Refusal>;

pub(super) fn router(shards: Arc<Shards>) -> Router {
    Router::new()
        .route("/orders", get(orders))
        .route("/shards/{id}/break", post(break_shard))
        .route("/shards/{id}/mend", post(mend_shard))
        .with_state(shards)
}

#[derive(Deserialize)]
struct Wishes {
    /// A `%` with no two hexadecimal digits after it stands for itself, so `75%` needs no escape.
    availability: Option<String>,
}

async fn orders(
    State(shards): State<Arc<Shards>>,
    wishes: Result<Query<Wishes>, QueryRejection>,
) -> Reply {
    let wishes = wishes.map_err(|error| refuse(StatusCode::BAD_REQUEST, error))?;
    let availability = match &wishes.availability {
        Some(mode) => mode
            .parse()
            .map_err(|error| refuse(StatusCode::BAD_REQUEST, error))?,
        None => Availability::strict(),
    };
    match shop::list(&shards.cluster, availability).await {
        Ok((rows, coverage)) => Ok(Json(json!({ "rows": rows, "coverage": coverage }))),
        // Such as a need for more shards than there are.
        Err(error) if error.kind() == ErrorKind::InvalidRequest => {
            Err(refuse(StatusCode::BAD_REQUEST, error))
        }
        Err(error) => Err((
            StatusCode::SERVICE_UNAVAILABLE,
            Json(json!({ "error": error.to_string(), "coverage": error.coverage() })),
        )),
    }
}

async fn break_shard(State(shards): State<Arc<Shards>>, Path(id): Path<String>) -> Reply {
    report(&id, "broken", file(&shards, &id)?.wreck().await)
}

async fn mend_shard(State(shards): State<Arc<Shards>>, Path(id): Path<String>) -> Reply {
    report(&id, "mended", file(&shards, &id)?.restore().await)
}

fn file<'a>(shards: &'a Shards, id: &str) -> Result<&'a File, Refusal> {
    shards.file(id).ok_or_else(|| {
        let why = format!("no such shard; there are {}", IDS.join(", "));
        refuse(StatusCode::NOT_FOUND, why)
    })
}

fn report(id: &str, state: &str, written: io::Result<()>) -> Reply {
    written.map_err(|error| refuse(StatusCode::INTERNAL_SERVER_ERROR, error))?;
    Ok(Json(json!({ "shard": id, "file": state })))
}

fn refuse(status: StatusCode, why: impl Display) -> Refusal {
    (status, Json(json!({ "error": why.to_string() })))
}
