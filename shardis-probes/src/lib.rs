//! The stores of shardis. Each has a probe, a lease and error classes, behind a feature of its name.
//!
//! Applications depend on the `shardis` crate, which re-exports these modules.
