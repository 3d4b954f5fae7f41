//! What a monitor needs of a cluster or a feed, whatever its store.

use std::sync::Arc;

use opentelemetry::metrics::Meter;

use crate::{ClusterHealth, ConfigError, HealthEvent, QueryTotals};

/// A cluster as a monitor sees it. Get one from `Cluster` with `into()`.
#[doc(hidden)]
pub trait Monitored: Send + Sync + 'static {
    /// Its name.
    fn name(&self) -> &str;

    /// The health of its shards, as last known.
    fn health(&self) -> ClusterHealth;

    /// Its latest changes of status, oldest first.
    fn recent_events(&self) -> Vec<HealthEvent>;

    /// How its queries have ended.
    fn totals(&self) -> QueryTotals;

    /// Whether every node that its policy probes has been probed.
    fn is_probed(&self) -> bool;

    /// Whether its shutdown has begun.
    fn is_shutting_down(&self) -> bool;

    /// Sends its metrics to this meter too.
    fn report_to(self: Arc<Self>, meter: &Meter);
}

/// How many shards a cluster needs to be ready. `Availability` is one.
#[doc(hidden)]
pub trait Requirement: Send + Sync + 'static {
    /// Reports a requirement that a cluster of this size could never meet.
    fn validate(&self, shards: usize) -> Result<(), ConfigError>;

    /// Says what is lacking, if a query over all the shards could not meet it now.
    fn judge(&self, health: &ClusterHealth) -> Result<(), String>;
}

/// A change feed as a monitor sees it. Get one from `Feed` or `FeedHandle` with `into()`.
#[doc(hidden)]
pub trait MonitoredFeed: Send + Sync + 'static {
    /// Its name.
    fn name(&self) -> &str;

    /// Its health, as a JSON object.
    fn health_json(&self) -> String;

    /// Says why, if it is unhealthy.
    fn trouble(&self) -> Option<String>;

    /// Whether its shutdown has begun.
    fn has_stopped(&self) -> bool;

    /// It has stopped and is no longer watched, so its metrics should end.
    fn retire(&self) {}

    /// Sends its metrics to this meter too.
    fn report_to(self: Arc<Self>, meter: &Meter);
}
