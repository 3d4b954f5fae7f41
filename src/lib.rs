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
//! Start with [`Cluster`], and with your store's module. Each module below but [`aggregate`] needs
//! the Cargo feature of its name. None is on by default.

#![cfg_attr(docsrs, feature(doc_cfg))]

#[cfg(feature = "config")]
pub mod config;
#[cfg(any(feature = "postgres", feature = "sqlite"))]
mod init;
#[cfg(doctest)]
mod manual;
#[cfg(feature = "mongo")]
pub mod mongo;
#[cfg(feature = "monitor")]
pub mod monitor;
#[cfg(feature = "postgres")]
pub mod postgres;
#[cfg(feature = "redis")]
pub mod redis;
#[cfg(feature = "sqlite")]
pub mod sqlite;
#[cfg(feature = "testing")]
pub mod testing;

#[doc(no_inline)]
pub use shardis_core::opentelemetry;
pub use shardis_core::{
    Backend, Begun, ClusterHealth, CommitError, Conclusion, ConfigError, Effects, Evidence, Fault,
    HealthEvent, HealthEvents, HealthOptions, HealthPolicy, HealthProbe, HealthReason,
    HealthReport, HealthStatus, HealthTracker, Isolation, Judge, Key, KeyRange, LeaseRequest, Load,
    LogStatus, NoOpPolicy, NodeHealth, NodeId, PendingEffect, PeriodicPolicy, Placement, Position,
    ProbeOutcome, ProbeStatus, QueryTotals, ReactivePolicy, ReadPreference, Refusal, Role, Routing,
    RoutingError, Setback, ShardHealth, ShardId, ShardKey, Ticket, Transactional, Verdict,
};
#[cfg(feature = "feed")]
#[doc(inline)]
pub use shardis_feed as feed;
#[doc(inline)]
pub use shardis_query::aggregate;
pub use shardis_query::{
    Answer, Availability, Cluster, ClusterBuilder, Coverage, Error, ErrorKind, FanOut, Gap,
    GapReason, Hedge, KeyQuery, Loader, NullsFirst, NullsLast, Page, PageRequest, Reply, RowStream,
    Scatter, Session, SkipReason,
};
