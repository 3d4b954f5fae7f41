//! The orders that the servers hold, and the shards on which they lie.

use std::cmp::Reverse;
use std::sync::Arc;

use shardis::{Backend, Cluster, ClusterBuilder};

pub(crate) const SHARDS: [&str; 4] = ["a", "b", "c", "d"];
pub(crate) const TOP: usize = 20;

/// An id, a total and a note.
pub(crate) type Order = (i64, i64, String);

/// An order's id, with the position of its shard for the contenders that have no routing.
#[derive(Clone, Copy)]
pub(crate) struct Key {
    pub(crate) id: i64,
    pub(crate) shard: usize,
}

pub(crate) fn order(id: i64) -> Order {
    (id, total(id), format!("{id:032}"))
}

/// Scattered, and distinct because the modulus is a prime above every id, so that the top rows
/// have one right order.
pub(crate) fn total(id: i64) -> i64 {
    id * 1_103_515_245 % 2_147_483_647
}

/// The [`TOP`] orders with the largest totals, largest first.
pub(crate) fn largest(orders: impl IntoIterator<Item = Order>) -> Vec<Order> {
    let mut orders = Vec::from_iter(orders);
    orders.sort_unstable_by_key(|&(_, total, _)| Reverse(total));
    orders.truncate(TOP);
    orders
}

/// A cluster of these nodes, with every option at its default.
pub(crate) fn builder<B: Backend>(nodes: impl IntoIterator<Item = B>) -> ClusterBuilder<B> {
    let shards = SHARDS.into_iter().zip(nodes);
    shards.fold(Cluster::builder("orders"), |builder, (id, node)| {
        builder.shard(id, node)
    })
}

/// The lowest ids that give every shard the same number of rows.
pub(crate) fn place<B: Backend>(cluster: &Cluster<B>, rows_per_shard: usize) -> Arc<[Key]> {
    let mut rows = [0; SHARDS.len()];
    let keys = (1_i64..).filter_map(|id| {
        let owner = cluster.owner(&id).expect("integers can be routed");
        let shard = SHARDS.iter().position(|&name| name == owner.as_str());
        let shard = shard.expect("a known shard");
        rows[shard] += 1;
        (rows[shard] <= rows_per_shard).then_some(Key { id, shard })
    });
    keys.take(rows_per_shard * SHARDS.len()).collect()
}

pub(crate) fn ids_on(keys: &[Key], shard: usize) -> Vec<i64> {
    let owned = keys.iter().filter(|key| key.shard == shard);
    owned.map(|key| key.id).collect()
}
