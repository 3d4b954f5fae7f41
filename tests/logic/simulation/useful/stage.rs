//! A cluster with default settings but for those that a schedule names, and who it ejects.

use std::{iter, panic::resume_unwind};

use fastrand::Rng;
use futures::{FutureExt, StreamExt};
use shardis::{
    ClusterBuilder, HealthEvents, HealthOptions, HealthStatus, NoOpPolicy, PeriodicPolicy,
    ReactivePolicy, Role, Routing,
};
use tokio::{
    task::{JoinSet, unconstrained},
    time::sleep,
};

use super::node::Node;
use crate::{
    rig::ms,
    simulation::setup::{Policy, pick},
};

pub(super) type Cluster = shardis::Cluster<Node>;

/// Each shard's primary, and then its replicas.
pub(super) fn nodes(shards: usize, replicas: usize) -> Vec<Vec<Node>> {
    let shard = |shard| {
        let roles = iter::once(Role::Primary).chain(iter::repeat_n(Role::Replica, replicas));
        roles.map(|role| Node::new(shard, role)).collect()
    };
    (0..shards).map(shard).collect()
}

/// One of the policies that can eject.
pub(super) fn policy(rng: &mut Rng) -> Policy {
    pick(rng, [Policy::Periodic, Policy::Reactive])
}

/// Shard number n is named n, and owns the key n.
pub(super) fn describe(
    shards: &[Vec<Node>],
    policy: Policy,
    health: HealthOptions,
) -> ClusterBuilder<Node> {
    let mut builder = Cluster::builder("simulated").routing(Routing::modulo());
    for node in shards.iter().flatten() {
        builder = match node.role {
            Role::Primary => builder.shard(node.shard.to_string(), node.clone()),
            _ => builder.replica(node.shard.to_string(), node.clone()),
        };
    }
    match policy {
        Policy::Periodic => builder.health(PeriodicPolicy::new(health)),
        Policy::Reactive => builder.health(ReactivePolicy::new(health)),
        Policy::NoOp => builder.health(NoOpPolicy),
    }
}

pub(super) struct Stage {
    pub(super) cluster: Cluster,
    events: HealthEvents,
}

impl Stage {
    /// Returns once any first probes are in.
    pub(super) async fn open(builder: ClusterBuilder<Node>) -> Self {
        let cluster = builder.build().unwrap();
        let events = cluster.subscribe();
        sleep(ms(20)).await;
        Self { cluster, events }
    }

    /// Checks that no node has been ejected, other than those at the `broken` places of a shard.
    pub(super) fn check_ejections(&mut self, trouble: &str, broken: &[usize]) {
        let health = self.cluster.health();
        while let Some(Some(event)) = unconstrained(self.events.next()).now_or_never() {
            let mut nodes = health.shard(event.shard()).unwrap().nodes().iter();
            let place = nodes.position(|report| report.node() == event.node());
            assert!(
                event.status() != HealthStatus::Unhealthy || broken.contains(&place.unwrap()),
                "a sound node was ejected, after {trouble}: {}, {}",
                event.node(),
                event.description()
            );
        }
    }
}

/// The tasks' results. A failed check in one of them is passed on as it is.
pub(super) async fn join<T: 'static>(mut tasks: JoinSet<T>) -> Vec<T> {
    let mut results = Vec::new();
    while let Some(ended) = tasks.join_next().await {
        results.push(ended.unwrap_or_else(|failed| resume_unwind(failed.into_panic())));
    }
    results
}
