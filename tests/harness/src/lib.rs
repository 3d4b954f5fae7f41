//! Starts, breaks and mends database servers for the tests and benchmarks.
//!
//! ```no_run
//! # async fn example() {
//! use shardis_harness::PostgresServer;
//!
//! let server = PostgresServer::start().await;
//! server.sql("create table orders (id bigint)").await;
//! server.kill();
//! server.restart().await; // the same port and the same data
//! assert_eq!(server.sql("select count(*) from orders").await, "0");
//! # }
//! ```
//!
//! A [`Server`] is the part that all stores share: a process that can be killed, stopped, frozen
//! and restarted. A [`Proxy`] in front of it breaks the network instead. Every server listens on
//! loopback only, and is gone, with its files, once it is dropped or the test process dies.
//!
//! A [`Browser`] shows pages in headless Chromium.
//!
//! To add a store, fill a `Sandbox` with its files and describe its command as a `Launch`, as the
//! `postgres` module does.
//!
//! The harness waits in real time, so it does not suit a runtime whose clock is paused.

// A harness that cannot do its job has nothing better to do than to fail the test.
#![allow(clippy::expect_used, clippy::panic, clippy::unwrap_used)]

mod browser;
mod etcd;
mod etcd_builder;
#[cfg(feature = "mongo")]
mod mongo;
mod pgbouncer;
mod port;
mod postgres;
mod process;
mod program;
mod proxy;
mod redis;
mod sandbox;
mod server;
mod tls;
mod wait;

pub use browser::Browser;
pub use etcd::EtcdServer;
pub use etcd_builder::EtcdBuilder;
#[cfg(feature = "mongo")]
pub use mongo::*;
pub use pgbouncer::PgBouncer;
pub use port::Port;
pub use postgres::{Patroni, PatroniMember, PostgresBuilder, PostgresServer};
pub use proxy::Proxy;
pub use redis::*;
pub use server::Server;
pub use wait::eventually;
