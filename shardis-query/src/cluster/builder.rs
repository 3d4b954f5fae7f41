//! Describing a cluster, and checking the description.

use std::{collections::HashMap, fmt, sync::Arc, time::Duration};

use shardis_core::{
    Backend, ConfigError, HealthOptions, HealthPolicy, HealthTracker, NodeId, PeriodicPolicy,
    Placement, Routing, ShardId,
};

use super::Cluster;
use crate::{
    Availability,
    exec::Engine,
    options::Options,
    topology::{Limits, MOST_NODES, Node, Shard, Snapshot},
};

/// The description of a [`Cluster`], from [`Cluster::builder`].
#[must_use]
pub struct ClusterBuilder<B> {
    name: String,
    shards: Vec<(ShardId, B)>,
    replicas: Vec<(ShardId, B)>,
    routing: Routing,
    policy: Box<dyn HealthPolicy>,
    defaults: Options,
    limits: Limits,
}

impl<B: Backend> ClusterBuilder<B> {
    pub(super) fn new(name: String) -> Self {
        Self {
            name,
            shards: Vec::new(),
            replicas: Vec::new(),
            routing: Routing::default(),
            policy: Box::new(PeriodicPolicy::new(HealthOptions::responsive())),
            defaults: Options::default(),
            limits: Limits::default(),
        }
    }

    /// Adds a shard with its primary node.
    pub fn shard(mut self, id: impl Into<ShardId>, node: B) -> Self {
        self.shards.push((id.into(), node));
        self
    }

    /// Adds a replica to a shard.
    pub fn replica(mut self, shard: impl Into<ShardId>, node: B) -> Self {
        self.replicas.push((shard.into(), node));
        self
    }

    /// The rule that gives each key its shard. The default is [`Routing::rendezvous`].
    pub fn routing(mut self, routing: Routing) -> Self {
        self.routing = routing;
        self
    }

    /// The health policy. The default is [`PeriodicPolicy`] with [`HealthOptions::responsive`].
    pub fn health(mut self, policy: impl HealthPolicy) -> Self {
        self.policy = Box::new(policy);
        self
    }

    /// The availability of queries that set none. The default is [`Availability::strict`].
    pub fn availability(mut self, availability: Availability) -> Self {
        self.defaults.availability = availability;
        self
    }

    /// The timeout of queries that set none. The default is 10 s.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.defaults.timeout = timeout;
        self
    }

    /// How many shards a query asks at once, unless it says otherwise. By default, all.
    pub fn max_concurrency(mut self, shards: usize) -> Self {
        self.defaults.max_concurrency = shards;
        self
    }

    /// How many rows a query may buffer, unless it says otherwise. By default, any number.
    pub fn max_rows(mut self, rows: usize) -> Self {
        self.defaults.max_rows = rows;
        self
    }

    /// How many calls may be in flight on one node. The default is 1,024, and a node's pool size
    /// lowers it.
    pub fn max_in_flight(mut self, calls: usize) -> Self {
        self.limits.in_flight = calls;
        self
    }

    /// How many more calls may wait for one node; the rest are refused as overloaded. The default
    /// is 4,096.
    pub fn max_queued(mut self, calls: usize) -> Self {
        self.limits.queued = calls;
        self
    }

    /// How long a call may wait for a node before it is refused as overloaded. By default it
    /// waits until its deadline.
    pub fn queue_timeout(mut self, timeout: Duration) -> Self {
        self.limits.queue_timeout = timeout;
        self
    }

    /// Checks the description, and starts the health policy. It waits for no server, and must be
    /// called inside a Tokio runtime.
    pub fn build(self) -> Result<Cluster<B>, ConfigError> {
        let place = format!("cluster {:?}", self.name);
        self.start().map_err(|error| error.within(place))
    }

    fn start(self) -> Result<Cluster<B>, ConfigError> {
        let placement = Placement::new(self.routing.clone(), self.shards.iter().map(|(id, _)| id))?;
        self.check_options()?;
        let members = group(self.shards, self.replicas)?;
        let tracker = HealthTracker::new(&self.name, self.policy)?;
        let start = |(id, backend)| Arc::new(Node::start(id, backend, &tracker, self.limits));
        let shards = placement.shards().iter().zip(members);
        let shards = shards.map(|(id, members)| Shard {
            id: id.clone(),
            nodes: members.into_iter().map(start).collect(),
        });
        let shards = shards.collect();
        let snapshot = Snapshot::new(placement, shards, self.defaults);
        Ok(Cluster(Arc::new(Engine::new(self.name, snapshot, tracker))))
    }

    fn check_options(&self) -> Result<(), ConfigError> {
        let problem = if self.name.trim().is_empty() {
            "the name is blank; give the cluster one"
        } else if self.name.contains(char::is_control) {
            "the name holds a control character; remove it"
        } else if self.defaults.timeout.is_zero() {
            "timeout must be more than zero"
        } else if self.limits.in_flight == 0 {
            "max_in_flight must be more than zero"
        } else if self.limits.queue_timeout.is_zero() {
            "queue_timeout must be more than zero; for no queue, set max_queued to 0"
        } else {
            return self
                .defaults
                .check(self.shards.len())
                .map_err(ConfigError::new);
        };
        Err(ConfigError::new(problem))
    }
}

/// Each shard's checked nodes, with their ids.
fn group<B: Backend>(
    shards: Vec<(ShardId, B)>,
    replicas: Vec<(ShardId, B)>,
) -> Result<Vec<Vec<(NodeId, B)>>, ConfigError> {
    let positions: HashMap<_, _> = shards.iter().map(|(id, _)| id.clone()).zip(0..).collect();
    let mut groups: Vec<Vec<_>> = shards.iter().map(|_| Vec::new()).collect();
    for (shard, backend) in shards.into_iter().chain(replicas) {
        let Some(&position): Option<&usize> = positions.get(&shard) else {
            return Err(ConfigError::new(format!(
                "a replica is given for shard {shard:?}, but there is no such shard"
            )));
        };
        let group = &mut groups[position];
        if group.len() == MOST_NODES {
            return Err(ConfigError::new(format!(
                "shard {shard:?} has more than {MOST_NODES} nodes"
            )));
        }
        let id = NodeId::new(shard, group.len() as u32);
        let checked = backend.validate();
        checked.map_err(|error| error.within(format_args!("node {id:?}")))?;
        group.push((id, backend));
    }
    Ok(groups)
}

impl<B> fmt::Debug for ClusterBuilder<B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let shards: Vec<_> = self.shards.iter().map(|(id, _)| id).collect();
        f.debug_struct("ClusterBuilder")
            .field("name", &self.name)
            .field("shards", &shards)
            .finish_non_exhaustive()
    }
}
