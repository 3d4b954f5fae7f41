//! A best-effort fan-out over four shards, of which one is healthy, dead or frozen.

use std::time::{Duration, Instant};

use shardis::postgres::{Postgres, sqlx};
use shardis::{Availability, Cluster, HealthStatus};

use super::contenders::TOP_SQL;
use super::shards::{Shards, cluster};
use crate::clients::Client;
use crate::latency::{Timed, measure};
use crate::orders::{Order, TOP};

const ROWS_PER_SHARD: usize = 25_000;
const ROUNDS: usize = 300;
const CALLS_PER_TURN: usize = 20;
const WARM_UP_CALLS: u64 = 100;
/// The shard in which the clusters differ.
const LAST: usize = 3;

pub(crate) async fn run() {
    let shards = Shards::start(ROWS_PER_SHARD).await;
    let (dead, frozen) = tokio::join!(shards.copy(LAST), shards.copy(LAST));
    let urls = shards.urls();
    let with = |url| [&urls[..LAST], &[url]].concat();
    let mut all = [
        Timed::new("all healthy", Caller::warm(&urls).await),
        Timed::new("only three shards", Caller::warm(&urls[..LAST]).await),
        Timed::new("one dead", Caller::warm(&with(dead.url())).await),
        Timed::new("one frozen", Caller::warm(&with(frozen.url())).await),
    ];

    dead.kill();
    frozen.freeze();
    let [_, three, broken @ ..] = &mut all;
    let expected = three.client.call(0).await;
    for Timed { name, client, .. } in broken {
        client.lose_last_shard().await;
        let rows = client.call(0).await;
        assert!(rows == expected, "outage: other rows with {name}");
    }
    let [healthy, three, broken @ ..] = &measure(all, ROUNDS, CALLS_PER_TURN).await;

    println!("Postgres best-effort fan-out over 4 shards, after ejection");
    println!("{}\n{}", healthy.line(), three.line());
    for timed in broken {
        let [of_healthy, of_three] =
            [healthy, three].map(|peer| timed.percentile(99) / peer.percentile(99));
        let line = timed.line();
        println!("{line}   p99 is {of_healthy:.2}× healthy, {of_three:.2}× three shards");
    }
    println!();
}

struct Caller {
    cluster: Cluster<Postgres>,
    /// How many shards must answer each call.
    live: usize,
}

impl Caller {
    async fn warm(urls: &[String]) -> Self {
        let mut caller = Self {
            cluster: cluster(urls),
            live: urls.len(),
        };
        for input in 0..WARM_UP_CALLS {
            caller.call(input).await;
        }
        caller
    }

    /// Probes until the broken shard is ejected.
    async fn lose_last_shard(&mut self) {
        let end = Instant::now() + Duration::from_secs(30);
        while self.cluster.health().shards()[LAST].status() != HealthStatus::Unhealthy {
            assert!(Instant::now() < end, "outage: the shard was not ejected");
            self.cluster.probe_now().await;
        }
        self.live -= 1;
    }
}

impl Client for Caller {
    type Answer = Vec<Order>;

    async fn call(&mut self, _: u64) -> Vec<Order> {
        let query = self.cluster.all().availability(Availability::best_effort());
        let answer = query.rows(|db| sqlx::query_as(TOP_SQL).fetch_all(db)).await;
        let (orders, coverage) = answer.expect("a best-effort fan-out").into_parts();
        assert_eq!(coverage.answered(), self.live, "outage: {coverage}");
        assert_eq!(orders.len(), self.live * TOP, "outage: rows are missing");
        orders
    }
}
