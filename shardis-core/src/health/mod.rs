//! Which nodes are fit to ask.
//!
//! A [`HealthPolicy`] gives each node a [`Judge`], a pure machine that turns [`Evidence`] into a
//! [`Verdict`]. A [`HealthTracker`] acts on the verdicts: it runs the probes, admits trials one at
//! a time, keeps the history and announces changes.

mod claims;
mod context;
mod events;
mod handle;
mod history;
mod last_success;
mod load;
mod log;
mod machine;
mod node;
mod options;
mod outages;
mod policies;
mod policy;
mod prober;
mod report;
mod snapshot;
mod status;
mod tasks;
mod ticket;
mod tracker;
mod word;

pub use events::{HealthEvent, HealthEvents};
pub use handle::NodeHealth;
pub use load::Load;
pub use options::HealthOptions;
pub use policies::{NoOpPolicy, PeriodicPolicy, ReactivePolicy};
pub use policy::{Evidence, HealthPolicy, Judge, Verdict};
pub use report::HealthReport;
pub use snapshot::{ClusterHealth, ShardHealth};
pub use status::{HealthReason, HealthStatus};
pub use ticket::{Refusal, Ticket};
pub use tracker::HealthTracker;
