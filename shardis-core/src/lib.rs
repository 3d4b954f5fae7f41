//! Ids, keys, routing, the backend traits and health tracking for shardis.
//!
//! Applications depend on the `shardis` crate, which re-exports what they need of this one. It
//! knows no database driver.

mod backend;
#[doc(hidden)]
pub mod client;
mod conclusion;
mod config_error;
mod effects;
mod gauges;
mod health;
mod id;
mod key;
mod monitored;
mod position;
mod preference;
mod probe;
mod role;
mod routing;
#[doc(hidden)]
pub mod telemetry;
#[doc(hidden)]
pub mod text;
#[doc(hidden)]
pub mod time;
mod transaction;

pub use backend::{Backend, Fault, LeaseRequest};
pub use conclusion::Conclusion;
pub use config_error::ConfigError;
pub use effects::{Effects, PendingEffect};
pub use health::{
    ClusterHealth, Evidence, HealthEvent, HealthEvents, HealthOptions, HealthPolicy, HealthReason,
    HealthReport, HealthStatus, HealthTracker, Judge, Load, NoOpPolicy, NodeHealth, PeriodicPolicy,
    ReactivePolicy, Refusal, ShardHealth, Ticket, Verdict,
};
pub use id::{NodeId, ShardId};
pub use key::{Key, ShardKey};
pub use monitored::{Monitored, MonitoredFeed, Requirement};
#[doc(no_inline)]
pub use opentelemetry;
pub use position::{LogStatus, Position};
pub use preference::ReadPreference;
pub use probe::{HealthProbe, ProbeOutcome, ProbeStatus};
pub use role::Role;
pub use routing::{KeyRange, Placement, Routing, RoutingError};
pub use telemetry::QueryTotals;
pub use transaction::{Begun, CommitError, Isolation, Setback, Transactional};
