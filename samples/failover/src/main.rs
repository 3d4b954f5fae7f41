//! Starts a primary with a synchronous standby, kills it under load, and prints the ledger.
//!
//! `cargo run -p failover-sample`. It needs Postgres's programs, which `tests/install.sh postgres`
//! installs.

use std::time::{Duration, Instant};

use futures::future::join_all;
use shardis::{
    Cluster,
    postgres::{self, Postgres, sqlx},
};
use shardis_harness::{PostgresServer, eventually};
use tokio::time::sleep;

type Failure = Box<dyn std::error::Error + Send + Sync>;

const CLIENTS: i64 = 8;
const PAYMENTS: i64 = 200;

/// Nothing here knows of failovers. A payment that ran twice would be in the table twice.
async fn pay(cluster: &Cluster<Postgres>, user: i64, number: i64) -> Result<(), Failure> {
    let paying = cluster.key(&user).transaction(|mut tx| async move {
        let entry = sqlx::query("insert into entries values ($1, $2)");
        entry.bind(user).bind(number).execute(&mut *tx).await?;
        Ok(())
    });
    paying.await
}

#[tokio::main]
async fn main() -> Result<(), Failure> {
    let primary = PostgresServer::start().await;
    primary
        .sql("create table entries (payer int8, number int8)")
        .await;
    let standby = PostgresServer::builder().standby_of(&primary).start().await;
    primary
        .sql("alter system set synchronous_standby_names = '*'")
        .await;
    primary.sql("select pg_reload_conf()").await;
    let state = || primary.sql("select sync_state from pg_stat_replication");
    eventually("the standby is synchronous", async || {
        state().await == "sync"
    })
    .await;

    let cluster = Cluster::builder("bank")
        .shard("a", Postgres::new(primary.url())?)
        .replica("a", Postgres::new(standby.url())?)
        .failover_window(Duration::from_secs(20))
        .timeout(Duration::from_secs(30))
        .build()?;
    postgres::init(&cluster).await?;

    let client = async |user| {
        let mut outcomes = Vec::new();
        for number in 0..PAYMENTS {
            let began = Instant::now();
            outcomes.push((pay(&cluster, user, number).await, began.elapsed()));
            sleep(Duration::from_millis(5)).await;
        }
        outcomes
    };
    let disaster = async {
        sleep(Duration::from_millis(500)).await;
        println!("Killing the primary.");
        primary.kill();
        sleep(Duration::from_secs(1)).await;
        println!("Promoting the standby.");
        standby.promote().await;
    };
    let (outcomes, ()) = tokio::join!(join_all((0..CLIENTS).map(client)), disaster);

    let outcomes = Vec::from_iter(outcomes.into_iter().flatten());
    let failed = outcomes
        .iter()
        .filter(|(result, _)| result.is_err())
        .count();
    let longest = outcomes
        .iter()
        .map(|(_, took)| *took)
        .max()
        .unwrap_or_default();
    let count = "select count(*), count(distinct entries) from entries";
    let stored = cluster
        .key(&0)
        .read(|db| sqlx::query_as(count).fetch_one(db));
    let (rows, distinct): (i64, i64) = stored.await?;
    println!("\npayments  {}", outcomes.len());
    println!("failed    {failed}");
    println!("lost      {}", (outcomes.len() - failed) as i64 - distinct);
    println!("doubled   {}", rows - distinct);
    println!("longest   {:.1} s", longest.as_secs_f64());
    Ok(())
}
