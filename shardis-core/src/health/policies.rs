//! The built-in policies.

use tokio::time::Instant;

use super::{
    Evidence, HealthOptions, HealthPolicy, HealthReason, HealthStatus, Judge, Verdict,
    machine::{Machine, Trials},
};
use crate::{ConfigError, NodeId};

/// Probes every node in the background, first at the start, and learns from queries too.
///
/// Its trials are probes, so no query is spent on an ejected node.
///
/// Give it to a cluster's builder as `.health(policy)`, or to a
/// [`HealthTracker`](crate::HealthTracker).
///
/// ```
/// # use shardis_core as shardis;
/// use shardis::{HealthOptions, PeriodicPolicy};
///
/// let policy = PeriodicPolicy::new(HealthOptions::high_availability().unhealthy_threshold(3));
/// ```
#[derive(Debug, Clone, Default)]
pub struct PeriodicPolicy(HealthOptions);

impl PeriodicPolicy {
    /// The policy with these options.
    pub const fn new(options: HealthOptions) -> Self {
        Self(options)
    }
}

impl HealthPolicy for PeriodicPolicy {
    fn judge(&self, _: &NodeId, now: Instant) -> Box<dyn Judge> {
        let seed = fastrand::u64(..);
        Box::new(Machine::new(self.0, Trials::Probes, now, seed))
    }

    fn options(&self) -> HealthOptions {
        self.0
    }

    fn validate(&self) -> Result<(), ConfigError> {
        self.0.validate()
    }
}

/// Learns from queries alone, with no timers and no probes of its own.
///
/// Its trials are real queries, one at a time, and timeouts count as failures.
///
/// ```
/// # use shardis_core as shardis;
/// use std::time::Duration;
/// use shardis::{HealthOptions, ReactivePolicy};
///
/// let policy = ReactivePolicy::new(HealthOptions::default().cooldown(Duration::from_secs(5)));
/// ```
#[derive(Debug, Clone, Default)]
pub struct ReactivePolicy(HealthOptions);

impl ReactivePolicy {
    /// The policy with these options. `timeouts_eject` plays no part, and `probe_interval` is only
    /// how long a degraded result of a probe made by hand holds against successful calls.
    pub const fn new(options: HealthOptions) -> Self {
        Self(options)
    }
}

impl HealthPolicy for ReactivePolicy {
    fn judge(&self, _: &NodeId, now: Instant) -> Box<dyn Judge> {
        Box::new(Machine::new(self.0, Trials::Queries, now, 0))
    }

    fn options(&self) -> HealthOptions {
        self.0
    }

    fn validate(&self) -> Result<(), ConfigError> {
        if !self.0.reactive_tracking {
            return Err(ConfigError::new(
                "ReactivePolicy learns only from queries, so reactive_tracking cannot be off; \
                 use NoOpPolicy to track nothing",
            ));
        }
        self.0.validate()
    }
}

/// Calls every node healthy. Failures still show in each query's coverage.
///
/// ```
/// # use shardis_core as shardis;
/// use shardis::{HealthTracker, NoOpPolicy};
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), shardis::ConfigError> {
/// let tracker = HealthTracker::new("search", NoOpPolicy)?;
/// # Ok(()) }
/// ```
#[derive(Debug, Clone, Copy, Default)]
pub struct NoOpPolicy;

impl HealthPolicy for NoOpPolicy {
    fn judge(&self, _: &NodeId, _: Instant) -> Box<dyn Judge> {
        Box::new(AlwaysHealthy)
    }
}

struct AlwaysHealthy;

impl Judge for AlwaysHealthy {
    fn observe(&mut self, _: Evidence, _: Instant) {}

    fn verdict(&self) -> Verdict {
        Verdict::new(HealthStatus::Healthy, HealthReason::Ok).settled()
    }
}
