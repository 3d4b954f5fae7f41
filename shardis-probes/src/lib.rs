//! The stores of shardis. Each has a probe, a lease and error classes, behind a feature of its name.
//!
//! Applications depend on the `shardis` crate, which re-exports these modules.

#[cfg(any(
    feature = "mongo",
    feature = "postgres",
    feature = "redis",
    feature = "sqlite"
))]
mod common;
#[cfg(feature = "mongo")]
pub mod mongo;
#[cfg(feature = "postgres")]
pub mod postgres;
#[cfg(feature = "redis")]
pub mod redis;
#[cfg(any(feature = "postgres", feature = "sqlite"))]
mod sql;
#[cfg(feature = "sqlite")]
pub mod sqlite;
#[cfg(feature = "testing")]
pub mod testing;
