//! The shards and nodes that a query runs on.

mod gate;

use std::{collections::HashMap, sync::Arc};

pub(crate) use gate::{Gate, Limits};
use shardis_core::{Backend, HealthTracker, NodeHealth, NodeId, Placement, ShardId};

use crate::options::Options;

/// One whole, unchanging view of a cluster. A query takes it once, at its start.
pub(crate) struct Snapshot<B> {
    pub(crate) placement: Placement,
    /// In declared order, as the placement has them.
    pub(crate) shards: Vec<Shard<B>>,
    pub(crate) defaults: Options,
    positions: HashMap<ShardId, usize>,
}

impl<B> Snapshot<B> {
    pub(crate) fn new(placement: Placement, shards: Vec<Shard<B>>, defaults: Options) -> Self {
        Self {
            positions: placement.shards().iter().cloned().zip(0..).collect(),
            placement,
            shards,
            defaults,
        }
    }

    pub(crate) fn position(&self, shard: &ShardId) -> Option<usize> {
        self.positions.get(shard).copied()
    }

    pub(crate) fn nodes(&self) -> impl Iterator<Item = &Arc<Node<B>>> {
        self.shards.iter().flat_map(|shard| &shard.nodes)
    }
}

pub(crate) struct Shard<B> {
    pub(crate) id: ShardId,
    /// The declared primary first. Never empty, and at most [`MOST_NODES`].
    pub(crate) nodes: Vec<Arc<Node<B>>>,
}

/// As many as fit in the word in which a read notes the nodes that it has tried.
pub(crate) const MOST_NODES: usize = 64;

pub(crate) struct Node<B> {
    pub(crate) backend: Arc<B>,
    pub(crate) health: NodeHealth,
    pub(crate) gate: Gate,
}

impl<B: Backend> Node<B> {
    pub(crate) fn start(id: NodeId, backend: B, tracker: &HealthTracker, limits: Limits) -> Self {
        let backend = Arc::new(backend);
        Self {
            health: tracker.watch_at(id, backend.address(), backend.clone()),
            gate: Gate::new(limits, backend.capacity()),
            backend,
        }
    }
}
