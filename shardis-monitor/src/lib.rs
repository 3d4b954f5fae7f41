//! Health endpoints, a dashboard and a fleet view for shardis.

pub mod fleet;

pub use axum;
