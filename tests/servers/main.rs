//! The stores, through the public API, on real databases.
//!
//! A test that needs a server starts its own, and is ignored unless asked for: `tests/run.sh` runs
//! them all.

// The helpers are test code too, though clippy cannot tell.
#![allow(clippy::expect_used, clippy::panic, clippy::unwrap_used)]

mod chaos;
mod command;
mod conformance;
mod feed;
mod migrate;
mod mongo;
mod oracle;
mod postgres;
mod redis;
mod replication;
mod routing;
mod secrets;
mod shapes;
mod sqlite;
mod streams;
mod support;
mod transactions;
