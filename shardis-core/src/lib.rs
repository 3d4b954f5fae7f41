//! Ids, keys, routing, the backend traits and health tracking for shardis.

mod backend;
mod config_error;
mod probe;
pub mod text;
pub mod time;

pub use backend::{Backend, Fault, LeaseRequest};
pub use config_error::ConfigError;
pub use probe::{HealthProbe, ProbeOutcome, ProbeStatus, Role};
