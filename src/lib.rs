//! Health-aware routing and fan-out queries over sharded databases.
//!
//! **An answer is complete, or says exactly what it lacks, or is an error; and it comes by its
//! deadline.**
//!
//! | Word | Meaning |
//! |---|---|
//! | node | one server |
//! | shard | one part of the data: a primary node and any replicas |
//! | [cluster](Cluster) | all the shards of one data set, on one kind of store |
//! | [probe](HealthProbe) | a check of one node, on a connection of its own |
//! | lease | what a query's closure gets: the use of one node, for one call |
//! | [availability](Availability) | how many shards a query needs |
//! | [coverage](Coverage) | which shards answered, and why the others did not |
//!
//! ```
//! use shardis::{Availability, Cluster, testing::Fake};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let (a, b) = (Fake::new([1, 2]), Fake::new([3]));
//! let cluster = Cluster::builder("orders").shard("a", a).shard("b", b.clone()).build()?;
//! b.refuse();
//!
//! let answer = cluster.all()
//!     .availability(Availability::best_effort())
//!     .rows(|db| db.fetch_all())
//!     .await?;
//! assert_eq!(answer.value(), &[1, 2]);
//! assert_eq!(
//!     answer.coverage().to_string(),
//!     "1 of 2 shards answered: b failed (connection refused)",
//! );
//! # Ok(()) }
//! ```
//!
//! Each store is a Cargo feature, and a module of the same name. None is on by default.

#[cfg(feature = "config")]
pub mod config;
#[cfg(doctest)]
mod manual;

pub use shardis_core::{
    Backend, ClusterHealth, ConfigError, Evidence, Fault, HealthEvent, HealthEvents, HealthOptions,
    HealthPolicy, HealthProbe, HealthReason, HealthReport, HealthStatus, HealthTracker, Judge, Key,
    KeyRange, LeaseRequest, Load, NoOpPolicy, NodeHealth, NodeId, PeriodicPolicy, Placement,
    ProbeOutcome, ProbeStatus, QueryTotals, ReactivePolicy, ReadPreference, Refusal, Role, Routing,
    RoutingError, ShardHealth, ShardId, ShardKey, Ticket, Verdict, opentelemetry,
};
#[cfg(feature = "feed")]
pub use shardis_feed as feed;
#[cfg(feature = "monitor")]
pub use shardis_monitor as monitor;
#[cfg(feature = "mongo")]
pub use shardis_probes::mongo;
#[cfg(feature = "postgres")]
pub use shardis_probes::postgres;
#[cfg(feature = "redis")]
pub use shardis_probes::redis;
#[cfg(feature = "sqlite")]
pub use shardis_probes::sqlite;
#[cfg(feature = "testing")]
pub use shardis_probes::testing;
pub use shardis_query::*;
