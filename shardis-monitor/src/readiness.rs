//! Whether a cluster lets this instance be sent traffic.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering},
};

use shardis_core::{ClusterHealth, ConfigError, HealthReport, Monitored, Requirement};

pub(crate) const SHUTTING_DOWN: &str = "shutting down";

/// A cluster, with what it needs to be ready.
pub(crate) struct Watched {
    cluster: Arc<dyn Monitored>,
    need: Box<dyn Requirement>,
    /// Stays set, so that adding a node does not take a serving instance out of rotation.
    probed: AtomicBool,
}

impl Watched {
    pub(crate) fn new(cluster: Arc<dyn Monitored>, need: impl Requirement) -> Self {
        Self {
            probed: AtomicBool::new(cluster.is_probed()),
            need: Box::new(need),
            cluster,
        }
    }

    pub(crate) fn cluster(&self) -> &Arc<dyn Monitored> {
        &self.cluster
    }

    pub(crate) fn obstacle(&self) -> Option<String> {
        let why = if self.cluster.is_shutting_down() {
            SHUTTING_DOWN.to_owned()
        } else if !self.has_been_probed() {
            "waiting for the first probes".to_owned()
        } else {
            self.need.judge(&self.cluster.health()).err()?
        };
        Some(format!("{}: {why}", self.cluster.name()))
    }

    fn has_been_probed(&self) -> bool {
        let probed = self.probed.load(Ordering::Relaxed) || self.cluster.is_probed();
        self.probed.fetch_or(probed, Ordering::Relaxed);
        probed
    }
}

/// Best effort: one shard is enough.
pub(crate) struct AnyShard;

impl Requirement for AnyShard {
    fn validate(&self, _shards: usize) -> Result<(), ConfigError> {
        Ok(())
    }

    fn judge(&self, health: &ClusterHealth) -> Result<(), String> {
        const NAMED: usize = 5;
        let shards = health.shards();
        if shards
            .iter()
            .flat_map(|shard| shard.nodes())
            .any(HealthReport::is_ready)
        {
            return Ok(());
        }
        let mut causes: Vec<_> = shards
            .iter()
            .filter_map(|shard| Some((shard.id(), shard.nodes().first()?.description())))
            .take(NAMED)
            .map(|(id, why)| format!("{id} ({why})"))
            .collect();
        let total = shards.len();
        if total > NAMED {
            causes.push(format!("and {} more", total - NAMED));
        }
        let causes = causes.join(", ");
        Err(format!(
            "0 of {total} shards available, 1 required (best-effort): {causes}"
        ))
    }
}
