//! A checked topology that is not running yet.

use std::{collections::HashMap, sync::Arc};

use shardis_core::{Backend, ConfigError, HealthTracker, NodeId, Placement, Routing, ShardId};

use super::{Node, Shard, Snapshot, shard::MOST_NODES};
use crate::{gate::Limits, options::Options};

pub(crate) struct Plan<B> {
    placement: Placement,
    positions: HashMap<ShardId, usize>,
    /// Each shard's nodes, its declared primary first.
    members: Vec<Vec<B>>,
}

impl<B: Backend> Plan<B> {
    pub(crate) fn new(
        routing: Routing,
        shards: Vec<(ShardId, B)>,
        replicas: Vec<(ShardId, B)>,
    ) -> Result<Self, ConfigError> {
        let placement = Placement::new(routing, shards.iter().map(|(id, _)| id))?;
        let positions: HashMap<_, usize> = placement.shards().iter().cloned().zip(0..).collect();
        let mut members: Vec<Vec<B>> = shards.iter().map(|_| Vec::new()).collect();
        for (shard, backend) in shards.into_iter().chain(replicas) {
            let Some(&position) = positions.get(&shard) else {
                return Err(ConfigError::new(format!(
                    "a replica is given for shard {shard:?}, but there is no such shard"
                )));
            };
            let others = members[position].len();
            check_node(&NodeId::new(shard, others as u32), &backend, others)?;
            members[position].push(backend);
        }
        Ok(Self {
            placement,
            positions,
            members,
        })
    }

    /// Why rows could no longer be found if this took over from `running`, if that is so.
    pub(crate) fn moves_keys(&self, running: &Snapshot<B>) -> Option<String> {
        if !running.placement.is_kept_by(&self.placement) {
            return Some("the new shards or routing would move keys".into());
        }
        let mut shards = self.placement.shards().iter().zip(&self.members);
        shards.find_map(|(id, members)| members.iter().find_map(|new| running.poaches(id, new)))
    }

    /// Starts the nodes, other than those that `running` has already.
    pub(crate) fn start(
        self,
        running: Option<&Snapshot<B>>,
        tracker: &HealthTracker,
        defaults: Options,
        limits: Limits,
    ) -> Snapshot<B> {
        let same_limits = running.is_some_and(|running| running.limits == limits);
        let shard = |(id, members): (&ShardId, Vec<B>)| {
            let old = running.and_then(|running| running.shard(id));
            let mut old: Vec<_> = old.into_iter().flat_map(|shard| &shard.nodes).collect();
            let twin = |new: &B| {
                let place = old.iter().position(|node| node.backend.is_same(new));
                place.map(|place| old.remove(place))
            };
            let twins: Vec<_> = members.iter().map(twin).collect();
            let mut ids: Vec<_> = twins
                .iter()
                .flatten()
                .map(|node| node.health.id().clone())
                .collect();
            let mut node = |place: u32, backend: B, twin: Option<&Arc<Node<B>>>| match twin {
                Some(node) if same_limits => node.clone(),
                Some(node) => node.with_limits(limits),
                None => {
                    let new = free_id(id, place.min(1), &ids);
                    ids.push(new.clone());
                    // New options, such as a rotated password, do not end a server's maintenance.
                    let out =
                        |old: &&Arc<Node<B>>| old.health.in_maintenance() && old.is_at(&backend);
                    let was_out = old.iter().any(out);
                    let node = Node::start(new, backend, tracker, limits);
                    node.health.set_maintenance(was_out);
                    node
                }
            };
            let outage = || running?.shard(id)?.outage.clone();
            Shard {
                id: id.clone(),
                outage: (!defaults.failover_window.is_zero()).then(|| outage().unwrap_or_default()),
                nodes: (0..)
                    .zip(members.into_iter().zip(twins))
                    .map(|(place, (backend, twin))| node(place, backend, twin))
                    .collect(),
            }
        };
        Snapshot {
            shards: self
                .placement
                .shards()
                .iter()
                .zip(self.members)
                .map(shard)
                .collect(),
            placement: Arc::new(self.placement),
            positions: Arc::new(self.positions),
            defaults,
            limits,
        }
    }
}

/// Checks a node that is to join `others` nodes in its shard.
pub(crate) fn check_node<B: Backend>(
    id: &NodeId,
    backend: &B,
    others: usize,
) -> Result<(), ConfigError> {
    let checked = match others {
        ..MOST_NODES => backend.validate(),
        _ => Err(ConfigError::new(format!(
            "a shard has at most {MOST_NODES} nodes"
        ))),
    };
    checked.map_err(|error| error.within(format_args!("node {id:?}")))
}

/// The shard's first id from `number` on that is not taken.
pub(crate) fn free_id(shard: &ShardId, mut number: u32, taken: &[NodeId]) -> NodeId {
    while taken.iter().any(|id| id.number() == number) {
        number += 1;
    }
    NodeId::new(shard, number)
}
