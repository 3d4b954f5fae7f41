//! Reading 100 orders by id: through `keys`, and through one `key` call each.

use std::sync::Arc;

use futures::future::join_all;
use itertools::Itertools;
use shardis::Cluster;
use shardis::postgres::{Postgres, sqlx};

use super::shards::Shards;
use crate::clients::{Client, Clients};
use crate::orders::{Key, Order};
use crate::reads::Reader;
use crate::runner::Comparison;

const KEYS: usize = 100;
const ROWS_PER_SHARD: usize = 25_000;
const SQL: &str = "select id, total, note from orders where id = any($1)";

pub(crate) async fn run() {
    let shards = Shards::start(ROWS_PER_SHARD).await;
    comparison(&shards).await.run().await;
}

/// Connects the contenders, and checks that they all return the same rows.
async fn comparison(shards: &Shards) -> Comparison {
    let [mut batched, mut in_turn, mut at_once] =
        [Way::Batched, Way::InTurn, Way::AtOnce].map(|way| Caller {
            cluster: shards.cluster(),
            keys: shards.keys(),
            way,
        });
    for seed in 0..20 {
        let expected = in_turn.call(seed).await;
        assert_eq!(expected.len(), KEYS, "keys: rows are missing");
        for other in [&mut batched, &mut at_once] {
            let rows = other.call(seed).await;
            assert!(
                rows.iter().sorted().eq(expected.iter().sorted()),
                "keys: the contenders return different rows"
            );
        }
    }
    Comparison::new(format!("Postgres, {KEYS} keys over 4 shards"))
        .counting(KEYS, "keys")
        .with("keys", Clients(vec![batched]))
        .with("key, in turn", Clients(vec![in_turn]))
        .with("key, all at once", Clients(vec![at_once]))
}

#[derive(Clone, Copy)]
enum Way {
    Batched,
    InTurn,
    AtOnce,
}

struct Caller {
    cluster: Cluster<Postgres>,
    keys: Arc<[Key]>,
    way: Way,
}

impl Caller {
    /// Distinct keys, since `any` would return one row for a key given twice.
    fn draw(&self, seed: u64) -> Vec<Key> {
        let mut random = fastrand::Rng::with_seed(seed);
        std::iter::repeat_with(|| self.keys[random.usize(..self.keys.len())])
            .unique_by(|key| key.id)
            .take(KEYS)
            .collect()
    }
}

impl Client for Caller {
    type Answer = Vec<Order>;

    async fn call(&mut self, input: u64) -> Vec<Order> {
        let keys = self.draw(input);
        match self.way {
            Way::Batched => {
                let ids: Vec<_> = keys.iter().map(|key| key.id).collect();
                let read = self
                    .cluster
                    .keys(ids)
                    .rows(|db, ids: Vec<i64>| sqlx::query_as(SQL).bind(ids).fetch_all(db));
                read.await.expect("a read of many keys").into_parts().0
            }
            Way::InTurn => {
                let mut orders = Vec::with_capacity(KEYS);
                for key in keys {
                    orders.push(self.cluster.point_read(key).await);
                }
                orders
            }
            Way::AtOnce => {
                let read = |key| {
                    let mut cluster = self.cluster.clone();
                    async move { cluster.point_read(key).await }
                };
                join_all(keys.into_iter().map(read)).await
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    #[ignore = "needs PostgreSQL"]
    async fn the_contenders_agree() {
        comparison(&Shards::start(500).await).await;
    }
}
