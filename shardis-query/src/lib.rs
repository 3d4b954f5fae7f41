//! The cluster, availability, coverage and the health-aware executor of shardis.
//!
//! Applications depend on the `shardis` crate, which re-exports this one. It knows no database
//! driver.

pub mod aggregate;
mod answer;
mod availability;
mod cluster;
mod coverage;
mod error;
mod exec;
mod gap;
mod gate;
mod hedge;
mod loader;
mod marks;
mod nulls;
mod options;
mod page;
mod query;
mod stream;
mod topology;

pub use answer::Answer;
pub use availability::Availability;
pub use cluster::{Cluster, ClusterBuilder, Session};
pub use coverage::{Coverage, Reply};
pub use error::{Error, ErrorKind};
pub use gap::{Gap, GapReason, SkipReason};
pub use hedge::Hedge;
pub use loader::Loader;
pub use nulls::{NullsFirst, NullsLast};
pub use page::{Page, PageRequest};
pub use query::{FanOut, KeyQuery, Scatter};
pub use stream::RowStream;
