//! The benchmarks on Postgres servers. This module has point reads and a top-20 fan-out.

mod contenders;
pub(crate) mod hedging;
pub(crate) mod keys;
pub(crate) mod metrics;
pub(crate) mod outage;
mod shards;
pub(crate) mod stream_memory;

use std::sync::Arc;

use futures::future::join_all;

use crate::clients::{Client, Clients};
use crate::runner::Comparison;
use contenders::{Bare, Order, Pools, Reader, TOP};
use shards::{Key, Shards};

const ROWS_PER_SHARD: usize = 250_000;

pub(crate) async fn run() {
    let shards = Shards::start(ROWS_PER_SHARD).await;
    for work in [Work::PointRead, Work::Top] {
        for clients in [1, 8] {
            comparison(&shards, work, clients).await.run().await;
        }
    }
}

#[derive(Clone, Copy)]
enum Work {
    PointRead,
    Top,
}

/// Connects the contenders, and checks that they all return the same rows.
async fn comparison(shards: &Shards, work: Work, count: usize) -> Comparison {
    let urls = shards.urls();
    let mut shardis = clients(vec![shards.cluster(); count], shards, work);
    let mut bare = clients(
        join_all((0..count).map(|_| Bare::connect(&urls))).await,
        shards,
        work,
    );
    let mut pools = clients(vec![Pools::connect(&urls).await; count], shards, work);

    let (name, rows) = match work {
        Work::PointRead => ("point read", 1),
        Work::Top => ("top-20 over 4 shards", TOP),
    };
    let expected = bare.answers().await;
    assert!(
        expected.iter().all(|answer| answer.len() == rows),
        "{name}: rows are missing"
    );
    assert!(
        shardis.answers().await == expected,
        "{name}: shardis returns other rows"
    );
    assert!(
        pools.answers().await == expected,
        "{name}: the pools return other rows"
    );

    let plural = if count == 1 { "" } else { "s" };
    Comparison::new(format!("Postgres {name}, {count} client{plural}"))
        .with("shardis", shardis)
        .with("bare PgConnection", bare)
        .with("default PgPool", pools)
}

fn clients<R>(readers: Vec<R>, shards: &Shards, work: Work) -> Clients<Caller<R>> {
    let caller = |reader| Caller {
        reader,
        work,
        keys: shards.keys(),
    };
    Clients(readers.into_iter().map(caller).collect())
}

struct Caller<R> {
    reader: R,
    work: Work,
    keys: Arc<[Key]>,
}

impl<R: Reader> Client for Caller<R> {
    type Answer = Vec<Order>;

    async fn call(&mut self, input: u64) -> Vec<Order> {
        match self.work {
            Work::PointRead => {
                let key = self.keys[input as usize % self.keys.len()];
                vec![self.reader.point_read(key).await]
            }
            Work::Top => self.reader.top().await,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    #[ignore = "needs PostgreSQL"]
    async fn the_contenders_agree_and_the_top_rows_are_the_true_ones() {
        let shards = Shards::start(500).await;
        comparison(&shards, Work::PointRead, 2).await;
        comparison(&shards, Work::Top, 2).await;

        let mut totals: Vec<_> = shards
            .keys()
            .iter()
            .map(|key| shards::total(key.id))
            .collect();
        totals.sort_by(|a, b| b.cmp(a));
        let top = shards.cluster().top().await;
        assert_eq!(
            top.iter().map(|order| order.1).collect::<Vec<_>>(),
            totals[..TOP]
        );
    }
}
