//! The benchmarks on Postgres servers. This module has point reads and a top-20 fan-out.

mod contenders;
mod coordinator;
pub(crate) mod hedging;
pub(crate) mod keys;
pub(crate) mod loader;
pub(crate) mod loader_outage;
pub(crate) mod metrics;
pub(crate) mod outage;
pub(crate) mod overload;
pub(crate) mod pooler;
mod shards;
pub(crate) mod stream_memory;
pub(crate) mod transactions;

use futures::future::join_all;

use crate::reads::{CASES, OF_BARE, Reads, Work};
use crate::runner::Comparison;
use contenders::{Bare, Pools};
use coordinator::Coordinator;
use shards::Shards;

const ROWS_PER_SHARD: usize = 250_000;

pub(crate) async fn run() {
    let shards = Shards::start(ROWS_PER_SHARD).await;
    let coordinator = Coordinator::start(&shards).await;
    for (work, clients) in CASES {
        let comparison = comparison(&shards, &coordinator, work, clients).await;
        comparison.run().await;
    }
}

/// Connects the contenders, and checks their rows.
async fn comparison(
    shards: &Shards,
    coordinator: &Coordinator,
    work: Work,
    clients: usize,
) -> Comparison {
    let (reads, urls) = (Reads::new(work, shards.keys()).await, shards.urls());
    let shardis = vec![shards.cluster(); clients];
    let bare = join_all((0..clients).map(|_| Bare::connect(&urls))).await;
    let pools = vec![Pools::connect(&urls).await; clients];
    let coordinated = join_all((0..clients).map(|_| coordinator.connect())).await;
    reads
        .comparison("Postgres", clients)
        .with("shardis", reads.checked(shardis).await)
        .with_goal("bare PgConnection", reads.checked(bare).await, OF_BARE)
        .with_goal("default PgPool", reads.checked(pools).await, 1.5)
        .with_goal("postgres_fdw", reads.checked(coordinated).await, 5.0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    #[ignore = "needs PostgreSQL"]
    async fn the_contenders_agree() {
        let shards = Shards::start(500).await;
        let coordinator = Coordinator::start(&shards).await;
        comparison(&shards, &coordinator, Work::PointRead, 2).await;
        comparison(&shards, &coordinator, Work::Top, 2).await;
    }
}
