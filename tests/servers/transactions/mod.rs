//! Transactions, labels and sessions.

mod closures;
mod failovers;
mod labels;
mod mongo;
mod postgres;
mod sessions;
mod silence;
mod sqlite;

use shardis::{
    Cluster, ClusterBuilder, PeriodicPolicy,
    postgres::{Postgres, Transaction},
};
use shardis_harness::PostgresServer;

use crate::support::*;

/// An application's own error, which is no `std::error::Error`.
#[derive(Debug)]
enum Bank {
    Overdrawn,
    Driver(sqlx::Error),
    Cluster(shardis::Error),
}

impl From<sqlx::Error> for Bank {
    fn from(error: sqlx::Error) -> Self {
        Self::Driver(error)
    }
}

impl From<shardis::Error> for Bank {
    fn from(error: shardis::Error) -> Self {
        Self::Cluster(error)
    }
}

#[track_caller]
fn of_cluster<T: std::fmt::Debug>(result: Result<T, Bank>) -> shardis::Error {
    match result {
        Err(Bank::Cluster(error)) => error,
        other => panic!("expected the cluster's error, and got {other:?}"),
    }
}

const COUNT: &str = "select count(*) from t";

async fn server() -> PostgresServer {
    let server = PostgresServer::builder().setting("deadlock_timeout", "20ms");
    let server = server.start().await;
    server.sql("create table t (n int check (n > 0))").await;
    server
}

fn node(url: String) -> Postgres {
    Postgres::new(url).unwrap().degraded_after(NEVER)
}

/// One shard, whose first URL is its declared primary.
fn builder(urls: &[String]) -> ClusterBuilder<Postgres> {
    let builder = Cluster::builder("orders").shard("a", node(urls[0].clone()));
    let builder = urls[1..]
        .iter()
        .fold(builder, |it, url| it.replica("a", node(url.clone())));
    builder
        .timeout(DEADLINE)
        .health(PeriodicPolicy::new(options()))
}

async fn labelled(builder: ClusterBuilder<Postgres>) -> Cluster<Postgres> {
    let cluster = builder.build().unwrap();
    shardis::postgres::init(&cluster).await.unwrap();
    cluster
}

async fn insert(mut tx: Transaction, n: i32) -> Result<(), Bank> {
    sqlx::query("insert into t values ($1)")
        .bind(n)
        .execute(&mut *tx)
        .await?;
    Ok(())
}

async fn make_synchronous(primary: &PostgresServer) {
    primary
        .sql("alter system set synchronous_standby_names = '*'")
        .await;
    primary.sql("select pg_reload_conf()").await;
    let state = "select sync_state from pg_stat_replication";
    shardis_harness::eventually("it is synchronous", async || {
        primary.sql(state).await == "sync"
    })
    .await;
}
