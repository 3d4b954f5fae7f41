//! Reads of a shard whose primary delays 5% of its replies by 50 ms, with and without hedging.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use futures::future::join_all;
use shardis::postgres::{Postgres, sqlx};
use shardis::{Cluster, Hedge, ProbeOutcome, Role};
use shardis_harness::PostgresServer;

use crate::clients::Client;
use crate::latency::{Timed, measure};

const ROUNDS: usize = 50;
const CALLS_PER_TURN: usize = 100;
/// Enough to fill the window of reads that `Hedge::AtP95` goes by.
const WARM_UP_CALLS: usize = 256;
const SLOW_ONE_IN: u64 = 20;
const SQL: &str = "select $1 from delay, pg_sleep(case when $2 then seconds else 0 end)";

pub(crate) async fn run() {
    let servers = start().await;
    let contenders = contenders(&servers).await;
    let all = measure(contenders, ROUNDS, CALLS_PER_TURN).await;

    println!("Postgres, a primary that delays 5% of its replies by 50 ms");
    let [plain, hedged @ ..] = &all;
    println!("{}", plain.line());
    for timed in hedged {
        let gain = plain.percentile(99) / timed.percentile(99);
        let sent = timed.client.sent.load(Relaxed);
        let extra = (sent - timed.calls()) as f64 / timed.calls() as f64 * 100.0;
        let line = timed.line();
        println!("{line}   p99 is {gain:.1}× lower, for {extra:.1}% more calls");
    }
    println!();
}

/// A server that sleeps when a read asks it to, and one that never does.
async fn start() -> Vec<PostgresServer> {
    let start = async |seconds| {
        let server = PostgresServer::start().await;
        let sql = format!("create table delay as select {seconds}::float8 as seconds");
        server.sql(&sql).await;
        server
    };
    join_all([0.05, 0.0].map(start)).await
}

async fn contenders(servers: &[PostgresServer]) -> [Timed<Caller>; 3] {
    let mut all = [
        ("no hedge", Hedge::Off),
        ("After(2 ms)", Hedge::After(Duration::from_millis(2))),
        ("AtP95", Hedge::AtP95),
    ]
    .map(|(name, hedge)| Timed::new(name, Caller::new(servers, hedge)));
    for Timed { client, .. } in &mut all {
        client.cluster.probe_now().await;
        let mut random = fastrand::Rng::with_seed(0);
        for _ in 0..WARM_UP_CALLS {
            client.call(random.u64(..)).await;
        }
        client.sent.store(0, Relaxed);
    }
    all
}

struct Caller {
    cluster: Cluster<Postgres>,
    /// Queries sent to either node.
    sent: AtomicUsize,
}

impl Caller {
    fn new(servers: &[PostgresServer], hedge: Hedge) -> Self {
        let node = |index: usize| Postgres::new(servers[index].url()).expect("a valid URL");
        // It is no standby, so it would otherwise claim to be a second primary.
        let replica = node(1).probe_with(|_| {
            Box::pin(async { Ok(ProbeOutcome::healthy().with_role(Role::Replica)) })
        });
        let builder = Cluster::builder("orders").shard("a", node(0));
        let builder = builder.replica("a", replica).hedge(hedge);
        Self {
            cluster: builder.build().expect("a valid cluster"),
            sent: AtomicUsize::new(0),
        }
    }
}

impl Client for Caller {
    type Answer = ();

    async fn call(&mut self, input: u64) {
        let (id, slow) = (input as i64, input.is_multiple_of(SLOW_ONE_IN));
        let read = self.cluster.key(&id).read(|db| {
            self.sent.fetch_add(1, Relaxed);
            sqlx::query_scalar(SQL).bind(id).bind(slow).fetch_one(db)
        });
        let echo: i64 = read.await.expect("a read");
        assert_eq!(echo, id, "hedging: the answer is another read's");
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    #[ignore = "needs PostgreSQL"]
    async fn without_a_hedge_a_slow_read_is_sent_once_and_waits() {
        let servers = start().await;
        let mut caller = Caller::new(&servers, Hedge::Off);
        let start = std::time::Instant::now();
        caller.call(SLOW_ONE_IN).await;
        assert!(start.elapsed() >= Duration::from_millis(50));
        assert_eq!(caller.sent.into_inner(), 1);
    }
}
