//! Which shards are in an outage, so that the end of one is counted once.

use std::collections::{BTreeMap, HashMap};

use parking_lot::Mutex;

use super::HealthStatus;
use crate::{NodeId, ShardId};

#[derive(Default)]
pub(super) struct Outages(Mutex<HashMap<ShardId, Shard>>);

#[derive(Default)]
struct Shard {
    /// Whether each node serves, by number.
    nodes: BTreeMap<u32, bool>,
    out: bool,
}

impl Shard {
    fn note_if_out(&mut self) {
        self.out |= !self.nodes.values().any(|serves| *serves);
    }
}

impl Outages {
    /// Notes a node's status, and says whether that ends its shard's outage. A new node ends none
    /// until it has answered.
    pub(super) fn note(&self, node: &NodeId, status: HealthStatus) -> bool {
        let mut shards = self.0.lock();
        let shard = shards.entry(node.shard().clone()).or_default();
        shard.nodes.insert(node.number(), status.serves());
        shard.note_if_out();
        matches!(status, HealthStatus::Healthy | HealthStatus::Degraded)
            && std::mem::take(&mut shard.out)
    }

    pub(super) fn forget(&self, node: &NodeId) {
        let mut shards = self.0.lock();
        let emptied = shards.get_mut(node.shard()).is_some_and(|shard| {
            shard.nodes.remove(&node.number());
            shard.note_if_out();
            shard.nodes.is_empty()
        });
        if emptied {
            shards.remove(node.shard());
        }
    }
}
