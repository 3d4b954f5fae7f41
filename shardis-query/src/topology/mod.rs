//! The shards and nodes that a query runs on.

mod latency;
mod node;
mod outage;
mod plan;
mod repute;
mod shard;

use std::{collections::HashMap, sync::Arc};

pub(crate) use node::Node;
pub(crate) use outage::Outage;
pub(crate) use plan::{Plan, check_node, free_id};
pub(crate) use shard::Shard;
use shardis_core::{Backend, Placement, ShardId};

use crate::{gate::Limits, options::Options};

/// One whole, unchanging view of a cluster. A query takes it once, at its start.
pub(crate) struct Snapshot<B> {
    pub(crate) placement: Arc<Placement>,
    /// In declared order, as the placement has them.
    pub(crate) shards: Vec<Shard<B>>,
    pub(crate) defaults: Options,
    pub(crate) limits: Limits,
    positions: Arc<HashMap<ShardId, usize>>,
}

impl<B> Snapshot<B> {
    pub(crate) fn position(&self, shard: &ShardId) -> Option<usize> {
        self.positions.get(shard).copied()
    }

    pub(crate) fn shard(&self, id: &ShardId) -> Option<&Shard<B>> {
        self.position(id).map(|position| &self.shards[position])
    }

    pub(crate) fn nodes(&self) -> impl Iterator<Item = &Arc<Node<B>>> {
        self.shards.iter().flat_map(|shard| &shard.nodes)
    }
}

impl<B: Backend> Snapshot<B> {
    /// Says so if `new` is a server of another shard, and so holds other rows than `shard`'s.
    pub(crate) fn poaches(&self, shard: &ShardId, new: &B) -> Option<String> {
        let own = self.shard(shard).map_or(&[][..], |shard| &shard.nodes);
        // Shards at one address may differ only in their logins, so the closer match decides.
        let is_same = |node: &&Arc<Node<B>>| node.backend.is_same(new);
        let is_at = |node: &&Arc<Node<B>>| node.is_at(new);
        let all = || own.iter().chain(self.nodes());
        let node = all()
            .find(is_same)
            .or_else(|| all().find(is_at))?
            .health
            .id();
        if node.shard() == shard {
            return None;
        }
        Some(format!(
            "giving node {node} to shard {shard} would move keys"
        ))
    }
}

impl<B> Clone for Snapshot<B> {
    fn clone(&self) -> Self {
        Self {
            placement: self.placement.clone(),
            shards: self.shards.clone(),
            positions: self.positions.clone(),
            ..*self
        }
    }
}
