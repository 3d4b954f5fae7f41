//! Which shards have no node that serves, so that the end of an outage is counted once.

use std::collections::{BTreeMap, HashMap};

use parking_lot::Mutex;

use crate::{NodeId, ShardId};

/// Whether each node serves, by shard and number.
#[derive(Default)]
pub(super) struct Outages(Mutex<HashMap<ShardId, BTreeMap<u32, bool>>>);

impl Outages {
    /// Notes whether a node serves, and says whether that ends its shard's outage.
    pub(super) fn note(&self, node: &NodeId, serves: bool) -> bool {
        let mut shards = self.0.lock();
        let nodes = shards.entry(node.shard().clone()).or_default();
        let was_out = !nodes.is_empty() && !nodes.values().any(|serves| *serves);
        nodes.insert(node.number(), serves);
        was_out && serves
    }

    pub(super) fn forget(&self, node: &NodeId) {
        let mut shards = self.0.lock();
        let emptied = shards.get_mut(node.shard()).is_some_and(|nodes| {
            nodes.remove(&node.number());
            nodes.is_empty()
        });
        if emptied {
            shards.remove(node.shard());
        }
    }
}
