//! The seeded shape and options of a cluster.

use fastrand::Rng;
use shardis::{
    ClusterBuilder, HealthOptions, Hedge, NoOpPolicy, PeriodicPolicy, ReactivePolicy,
    ReadPreference, Routing,
};

use super::server::Server;
use crate::rig::ms;

pub(super) type Cluster = shardis::Cluster<Server>;

/// How long calls start and faults strike, in milliseconds.
pub(super) const STORM: u64 = 1_000;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Policy {
    Periodic,
    Reactive,
    NoOp,
}

#[derive(Debug)]
pub(super) struct Setup {
    pub(super) shards: usize,
    pub(super) most_nodes: usize,
    pub(super) policy: Policy,
    health: HealthOptions,
}

pub(super) fn pick<T: Copy, const N: usize>(rng: &mut Rng, choices: [T; N]) -> T {
    choices[rng.usize(..N)]
}

pub(super) fn one_in(rng: &mut Rng, times: u32) -> bool {
    rng.u32(..times) == 0
}

pub(super) fn preference(rng: &mut Rng) -> ReadPreference {
    use ReadPreference::{Any, PreferPrimary, PreferReplica, PrimaryOnly};
    pick(rng, [PrimaryOnly, PreferPrimary, PreferReplica, Any])
}

impl Setup {
    pub(super) fn new(number: u64, rng: &mut Rng) -> Self {
        use Policy::{NoOp, Periodic, Reactive};
        // By the storm's number, not by chance, so that each policy is sure to meet the largest size.
        let policy = [Periodic, Reactive, NoOp, Periodic, Reactive][(number % 5) as usize];
        let shards = match number {
            _ if number % 601 == 600 => 1_000,
            _ if number % 201 == 50 => rng.usize(20..=200),
            _ => rng.usize(1..=6),
        };
        let cooldown = ms(rng.u64(20..=300));
        let mut health = HealthOptions::responsive()
            .probe_interval(ms(rng.u64(200..=800)))
            .probe_timeout(ms(rng.u64(20..=200)))
            .unhealthy_threshold(rng.u32(1..=3))
            .healthy_threshold(rng.u32(1..=3))
            .cooldown(cooldown)
            .max_cooldown(cooldown * rng.u32(1..=4))
            .timeouts_eject(one_in(rng, 3))
            .lag_limit(ms(1_000));
        if one_in(rng, 3) {
            health = health
                .error_rate_threshold(rng.u32(25..=50))
                .error_rate_window(rng.u32(4..=8));
        } else if policy == Periodic && one_in(rng, 5) {
            health = health.reactive_tracking(false);
        }
        Self {
            shards,
            most_nodes: rng.usize(1..=if shards > 200 { 2 } else { 3 }),
            policy,
            health,
        }
    }

    /// Describes these shards, each named by its number, under newly drawn limits and defaults.
    pub(super) fn describe(&self, shards: &[Vec<Server>], rng: &mut Rng) -> ClusterBuilder<Server> {
        let mut builder = Cluster::builder("simulated").routing(Routing::modulo());
        for (shard, servers) in shards.iter().enumerate() {
            builder = builder.shard(shard.to_string(), servers[0].clone());
            for replica in &servers[1..] {
                builder = builder.replica(shard.to_string(), replica.clone());
            }
        }
        builder = match self.policy {
            Policy::Periodic => builder.health(PeriodicPolicy::new(self.health)),
            Policy::Reactive => builder.health(ReactivePolicy::new(self.health)),
            Policy::NoOp => builder.health(NoOpPolicy),
        };
        let hedge = Hedge::After(ms(rng.u64(..30)));
        builder
            .read_preference(preference(rng))
            .hedge(pick(rng, [Hedge::Off, Hedge::AtP95, hedge, hedge]))
            .retry_budget_percent(pick(rng, [0, 10, 100]))
            .retry_budget_floor(pick(rng, [0, 10, 10]))
            .max_in_flight(pick(rng, [1, 2, 4, 1_024]))
            .max_queued(pick(rng, [0, 2, 4_096]))
            .queue_timeout(ms(pick(rng, [10, 60, 10_000])))
    }
}
