//! Changing a cluster while it runs.

use std::{collections::HashSet, sync::Arc};

use shardis_core::{Backend, ConfigError, NodeId, ShardId};

use super::{Cluster, ClusterBuilder};
use crate::topology::{Node, Snapshot, check_node, free_id};

/// Each change is atomic: a query sees the topology before it or after it, whole. A node that is
/// removed or replaced finishes the calls that began before, and then its connections close. A
/// change that is refused changes nothing.
impl<B: Backend> Cluster<B> {
    /// Takes the shards, routing, limits and defaults of `next`, which must have the same name.
    /// Nodes that are [the same](Backend::is_same) keep their health and connections. The health
    /// policy stays the one that the cluster was built with.
    ///
    /// A change that would move keys is refused, unless
    /// [`data_has_moved`](ClusterBuilder::data_has_moved).
    pub fn swap(&self, next: ClusterBuilder<B>) -> Result<(), ConfigError> {
        self.change(|snapshot| {
            *snapshot = next.succeed(self.name(), snapshot, &self.0.tracker)?;
            Ok(())
        })
    }

    /// Adds a node to a shard, and returns its id.
    pub fn add_replica(&self, shard: impl Into<ShardId>, node: B) -> Result<NodeId, ConfigError> {
        let shard = shard.into();
        self.change(|snapshot| {
            let unknown = || ConfigError::new(format!("there is no shard {shard:?}"));
            let position = snapshot.position(&shard).ok_or_else(unknown)?;
            check_owner(snapshot, &shard, &node)?;
            let nodes = &mut snapshot.shards[position].nodes;
            let taken: Vec<_> = nodes.iter().map(|node| node.health.id().clone()).collect();
            let id = free_id(&shard, 1, &taken);
            check_node(&id, &node, nodes.len())?;
            nodes.push(Node::start(
                id.clone(),
                node,
                &self.0.tracker,
                snapshot.limits,
            ));
            Ok(id)
        })
    }

    /// Puts another server, which must hold the same rows, in a node's place. It starts with no
    /// history. A shard's id alone names the node that it was declared with.
    pub fn replace_node(&self, id: impl Into<NodeId>, node: B) -> Result<(), ConfigError> {
        let id = id.into();
        self.change(|snapshot| {
            let (position, index) = find(snapshot, &id)?;
            check_owner(snapshot, id.shard(), &node)?;
            check_node(&id, &node, 0)?;
            let node = Node::start(id, node, &self.0.tracker, snapshot.limits);
            snapshot.shards[position].nodes[index] = node;
            Ok(())
        })
    }

    /// Removes a node, unless it is the last of its shard.
    pub fn remove_node(&self, id: impl Into<NodeId>) -> Result<(), ConfigError> {
        let id = id.into();
        self.change(|snapshot| {
            let (position, index) = find(snapshot, &id)?;
            let nodes = &mut snapshot.shards[position].nodes;
            if nodes.len() == 1 {
                return Err(ConfigError::new(format!(
                    "node {id:?} is the last of its shard; replace it, or move the shard's data \
                     and swap the topology"
                )));
            }
            nodes.remove(index);
            Ok(())
        })
    }

    /// Takes a node out for maintenance. It gets no new call, not even under `ignore_health`; its
    /// report's load shows when the others have ended.
    pub fn take_out(&self, id: impl Into<NodeId>) -> Result<(), ConfigError> {
        self.set_maintenance(&id.into(), true)
    }

    /// Ends a node's maintenance. It serves as soon as its health allows.
    pub fn put_back(&self, id: impl Into<NodeId>) -> Result<(), ConfigError> {
        self.set_maintenance(&id.into(), false)
    }

    fn set_maintenance(&self, id: &NodeId, out: bool) -> Result<(), ConfigError> {
        self.change(|snapshot| {
            let (position, index) = find(snapshot, id)?;
            snapshot.shards[position].nodes[index]
                .health
                .set_maintenance(out);
            Ok(())
        })
    }

    /// Edits a copy of the topology, and puts it in place. `edit` must start no node before its
    /// last check.
    fn change<T>(
        &self,
        edit: impl FnOnce(&mut Snapshot<B>) -> Result<T, ConfigError>,
    ) -> Result<T, ConfigError> {
        let engine = &*self.0;
        let _one_at_a_time = engine.changing.lock();
        let old = engine.snapshot.load_full();
        let mut new = Snapshot::clone(&old);
        let edited = match engine.calls.is_closed() {
            true => Err(ConfigError::new("it is shutting down")),
            false => edit(&mut new),
        };
        let value =
            edited.map_err(|error| error.within(format_args!("cluster {:?}", engine.name)))?;
        let kept: HashSet<_> = new.nodes().map(|node| node.health.id()).collect();
        for node in old.nodes().filter(|node| !kept.contains(node.health.id())) {
            engine.tracker.forget(node.health.id());
        }
        engine.snapshot.store(Arc::new(new));
        Ok(value)
    }
}

fn check_owner<B: Backend>(
    snapshot: &Snapshot<B>,
    shard: &ShardId,
    node: &B,
) -> Result<(), ConfigError> {
    let remedy = "if its rows have been replaced, swap the topology with `data_has_moved()`";
    let refusal = |why| Err(ConfigError::new(format!("{why}; {remedy}")));
    snapshot.poaches(shard, node).map_or(Ok(()), refusal)
}

/// The position of a node's shard, and its place in that.
fn find<B>(snapshot: &Snapshot<B>, id: &NodeId) -> Result<(usize, usize), ConfigError> {
    let found = snapshot.position(id.shard()).and_then(|position| {
        let mut nodes = snapshot.shards[position].nodes.iter();
        Some((position, nodes.position(|node| node.health.id() == id)?))
    });
    found.ok_or_else(|| ConfigError::new(format!("there is no node {id:?}")))
}
