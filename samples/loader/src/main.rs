//! Serves `GET /orders/{id}` from three SQLite shards, through a loader in the application's state.
//!
//! `cargo run -p loader-sample [ADDRESS]` prints where it listens.

use std::{error::Error, path::Path as FilePath, time::Duration};

use axum::{
    Json, Router,
    extract::{Path, State},
    http::StatusCode,
    routing::get,
};
use serde_json::{Value, json};
use shardis::{
    Cluster, ErrorKind, Loader,
    sqlite::{Sqlite, sqlx},
};
use tokio::net::TcpListener;

/// An id and a total.
type Order = (i64, i64);

#[derive(Clone)]
struct App {
    orders: Loader<i64, Order>,
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let folder = tempfile::tempdir()?;
    let cluster = open_shop(folder.path()).await?;

    // SQLite has no arrays, so the ids go as JSON. On Postgres, bind them to `id = any($1)`.
    let by_ids = "select id, total from orders where id in (select value from json_each($1))";
    let orders = cluster.loader(
        |order: &Order| order.0,
        move |db, ids| {
            sqlx::query_as(by_ids)
                .bind(json!(ids).to_string())
                .fetch_all(db)
        },
    );
    let routes = Router::new().route("/orders/{id}", get(order));

    let address = std::env::args().nth(1);
    let listener = TcpListener::bind(address.as_deref().unwrap_or("127.0.0.1:3000")).await?;
    println!("http://{}/orders/7", listener.local_addr()?);
    axum::serve(listener, routes.with_state(App { orders }))
        .with_graceful_shutdown(async { drop(tokio::signal::ctrl_c().await) })
        .await?;
    cluster.shutdown(Duration::from_secs(5)).await;
    Ok(())
}

async fn order(State(app): State<App>, Path(id): Path<i64>) -> Result<Json<Value>, StatusCode> {
    match app.orders.load(id).await {
        Ok(Some((id, total))) => Ok(Json(json!({ "id": id, "total": total }))),
        Ok(None) => Err(StatusCode::NOT_FOUND),
        Err(error) => {
            eprintln!("{error}");
            Err(match error.kind() {
                ErrorKind::Query => StatusCode::INTERNAL_SERVER_ERROR,
                _ => StatusCode::SERVICE_UNAVAILABLE,
            })
        }
    }
}

/// Orders 1 to 1,000, each with ten times its id as its total.
async fn open_shop(folder: &FilePath) -> Result<Cluster<Sqlite>, Box<dyn Error>> {
    let mut builder = Cluster::builder("orders");
    for shard in ["a", "b", "c"] {
        let node = Sqlite::from_path(folder.join(format!("{shard}.db")))?;
        builder = builder.shard(shard, node.create_if_missing(true));
    }
    let cluster = builder.build()?;
    let fill = "create table orders (id integer primary key, total integer); \
                insert into orders select value, value * 10 from json_each($1)";
    let filling = cluster
        .keys(1..=1000_i64)
        .write(|db, ids| sqlx::query(fill).bind(json!(ids).to_string()).execute(db));
    filling.await?;
    Ok(cluster)
}
