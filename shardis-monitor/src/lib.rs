//! Health endpoints, a dashboard and a fleet view for shardis.
//!
//! A [`Monitor`] watches any number of clusters and change feeds, and gives an axum router to nest
//! in a service. [`serve`] runs that service until it is told to stop. [`fleet`] compares what
//! several instances of an application see.

mod endpoints;
mod feeds;
pub mod fleet;
mod metrics;
mod monitor;
mod page;
mod readiness;
mod report;
mod serve;

pub use axum;
pub use feeds::Affects;
pub use monitor::Monitor;
pub use serve::serve;
