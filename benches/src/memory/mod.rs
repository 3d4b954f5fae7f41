//! The benchmarks that need no server.

pub(crate) mod admission;
pub(crate) mod fan_out;
pub(crate) mod merge;
pub(crate) mod routing;
mod spin;
