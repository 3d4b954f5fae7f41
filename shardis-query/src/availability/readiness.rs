//! Availability as a cluster's condition of readiness.

use shardis_core::{ClusterHealth, ConfigError, HealthReport, HealthStatus, Requirement};

use super::Availability;

impl Requirement for Availability {
    fn validate(&self, shards: usize) -> Result<(), ConfigError> {
        Availability::validate(self, shards)
    }

    fn judge(&self, health: &ClusterHealth) -> Result<(), String> {
        let is_fit = |node: &HealthReport| match node.status() {
            _ if self.ignore_health => true,
            HealthStatus::Degraded => !self.skip_degraded,
            _ => node.is_ready(),
        };
        let total = health.shards().len();
        self.check(total)?;
        let shards = health.shards().iter();
        let unfit: Vec<_> = shards
            .filter(|shard| !shard.nodes().iter().any(is_fit))
            .collect();
        let (fit, required) = (total - unfit.len(), self.of(total));
        if fit >= required {
            return Ok(());
        }
        let causes = unfit.iter().filter_map(|shard| {
            Some(format!(
                "{} ({})",
                shard.id(),
                shard.nodes().first()?.description()
            ))
        });
        let causes = crate::coverage::list(causes);
        Err(format!(
            "{fit} of {total} shards available, {required} required ({self}){causes}"
        ))
    }
}
