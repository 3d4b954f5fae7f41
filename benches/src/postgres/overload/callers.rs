//! The same sleeping statement through shardis, sqlx's pool and bare connections.

use std::time::{Duration, Instant};

use futures::future::join_all;
use shardis::postgres::Postgres;
use shardis::postgres::sqlx::postgres::{PgArguments, PgPoolOptions};
use shardis::postgres::sqlx::{self, Connection, PgConnection, PgPool, query::Query};
use shardis::{Cluster, ErrorKind};

use super::load::{Call, Caller, Outcome, SLEEP, TIMEOUT, Work};

/// The default of both pools.
pub(super) const CONNECTIONS: u32 = 10;

fn statement(call: Call) -> Query<'static, sqlx::Postgres, PgArguments> {
    let sql = match call.work {
        Work::Reads | Work::Uneven => "select $1 from pg_sleep($2)",
        Work::Writes => "insert into written select $1 from pg_sleep($2)",
    };
    sqlx::query(sql)
        .bind(call.id)
        .bind(call.sleep.as_secs_f64())
}

/// The calls a second that bare connections complete, each making one call after another.
pub(super) async fn capacity(url: &str, work: Work) -> f64 {
    let rate_of_one = async |seed: u32| {
        let mut db = PgConnection::connect(url).await.expect("connect");
        let (start, mut slept) = (Instant::now(), Duration::ZERO);
        for call in work.calls(seed.into()).take(80) {
            statement(call).execute(&mut db).await.expect("a bare call");
            slept += call.sleep;
        }
        slept.div_duration_f64(SLEEP) / start.elapsed().as_secs_f64()
    };
    let rates = join_all((0..CONNECTIONS).map(rate_of_one)).await;
    rates.iter().sum()
}

pub(super) fn cluster(url: &str) -> Cluster<Postgres> {
    let node = Postgres::new(url).expect("a valid URL");
    let builder = Cluster::builder("orders").shard("a", node).timeout(TIMEOUT);
    builder.build().expect("a valid cluster")
}

impl Caller for Cluster<Postgres> {
    async fn call(&self, call: Call) -> Outcome {
        let key = self.key(&call.id);
        let result = match call.work {
            Work::Reads | Work::Uneven => key.read(|db| statement(call).execute(db)).await,
            Work::Writes => key.write(|db| statement(call).execute(db)).await,
        };
        let Err(error) = result else {
            return Outcome::Completed;
        };
        match error.kind() {
            ErrorKind::Overloaded => Outcome::Refused,
            ErrorKind::OutcomeUnknown => Outcome::Unknown,
            ErrorKind::Timeout | ErrorKind::ShardUnavailable { .. } => Outcome::Failed,
            _ => panic!("overload: {error}"),
        }
    }
}

pub(super) fn pool(url: &str) -> PgPool {
    let options = PgPoolOptions::new().max_connections(CONNECTIONS);
    options.connect_lazy(url).expect("a valid URL")
}

impl Caller for PgPool {
    async fn call(&self, call: Call) -> Outcome {
        // In two steps, so that a write that timed out in the queue does not count as unknown.
        let mut sent = false;
        let run = tokio::time::timeout(TIMEOUT, async {
            let mut db = self.acquire().await?;
            sent = true;
            statement(call).execute(&mut *db).await
        });
        match run.await {
            Ok(Ok(_)) => Outcome::Completed,
            Ok(Err(error)) => panic!("overload: {error}"),
            Err(_) if sent && call.work == Work::Writes => Outcome::Unknown,
            Err(_) => Outcome::Failed,
        }
    }
}
