//! The health of shards and clusters, which follows from that of their nodes.

use serde::Serialize;

use super::{HealthReport, HealthStatus};
use crate::ShardId;

/// The health of every shard of a cluster, as of one moment.
#[derive(Debug, Clone, Serialize)]
pub struct ClusterHealth {
    name: String,
    status: HealthStatus,
    shards: Vec<ShardHealth>,
}

impl ClusterHealth {
    /// The health of a cluster with these shards.
    #[doc(hidden)]
    pub fn new(name: impl Into<String>, shards: Vec<ShardHealth>) -> Self {
        let statuses = shards.iter().map(ShardHealth::status);
        Self {
            name: name.into(),
            status: combine(statuses, shards.len().div_ceil(2)),
            shards,
        }
    }

    /// The cluster's name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Unhealthy when half or more of the shards are; else degraded when any is degraded or
    /// unhealthy; unknown until any has answered.
    pub fn status(&self) -> HealthStatus {
        self.status
    }

    /// The highest [saturation](crate::Load::saturation) of any node.
    pub fn saturation(&self) -> f64 {
        self.shards
            .iter()
            .map(ShardHealth::saturation)
            .fold(0.0, f64::max)
    }

    /// The shards, in declared order.
    pub fn shards(&self) -> &[ShardHealth] {
        &self.shards
    }

    /// The shard with this id.
    pub fn shard(&self, id: impl AsRef<str>) -> Option<&ShardHealth> {
        self.shards.iter().find(|shard| shard.id == id.as_ref())
    }
}

/// The health of one shard and its nodes.
#[derive(Debug, Clone, Serialize)]
pub struct ShardHealth {
    id: ShardId,
    status: HealthStatus,
    nodes: Vec<HealthReport>,
}

impl ShardHealth {
    /// The health of a shard with these nodes.
    #[doc(hidden)]
    pub fn new(id: ShardId, nodes: Vec<HealthReport>) -> Self {
        let status = combine(nodes.iter().map(HealthReport::status), nodes.len());
        Self { id, status, nodes }
    }

    /// The shard's id.
    pub fn id(&self) -> &ShardId {
        &self.id
    }

    /// Unhealthy when no node serves; else degraded when any is degraded or unhealthy; unknown
    /// until any has answered.
    pub fn status(&self) -> HealthStatus {
        self.status
    }

    /// The highest [saturation](crate::Load::saturation) of its nodes.
    pub fn saturation(&self) -> f64 {
        self.nodes
            .iter()
            .map(|node| node.load().saturation())
            .fold(0.0, f64::max)
    }

    /// The nodes' reports, the declared primary first.
    pub fn nodes(&self) -> &[HealthReport] {
        &self.nodes
    }
}

/// The status of a whole that is unhealthy once `fatal` of its parts are.
fn combine(parts: impl Iterator<Item = HealthStatus> + Clone, fatal: usize) -> HealthStatus {
    let count = |status| parts.clone().filter(|part| *part == status).count();
    let down = count(HealthStatus::Unhealthy);
    if down >= fatal {
        HealthStatus::Unhealthy
    } else if down + count(HealthStatus::Degraded) > 0 {
        HealthStatus::Degraded
    } else if count(HealthStatus::Healthy) > 0 {
        HealthStatus::Healthy
    } else {
        HealthStatus::Unknown
    }
}
