//! Health endpoints, a dashboard and a fleet view for shardis.
//!
//! Applications depend on the `shardis` crate, which re-exports this one as `monitor`.

mod endpoints;
mod feeds;
pub mod fleet;
mod guard;
mod metrics;
mod monitor;
mod page;
mod readiness;
mod report;
mod serve;
mod token;
mod watchlist;

#[doc(no_inline)]
pub use axum;
pub use feeds::Affects;
pub use monitor::Monitor;
pub use serve::serve;
