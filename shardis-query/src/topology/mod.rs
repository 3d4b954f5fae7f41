//! The shards and nodes that a query runs on.

mod latency;
mod node;
mod plan;
mod repute;
mod shard;

use std::{collections::HashMap, sync::Arc};

pub(crate) use node::Node;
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
        if own.iter().any(|node| node.is_at(new)) {
            return None;
        }
        let node = self.nodes().find(|node| node.is_at(new))?.health.id();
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
