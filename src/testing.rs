//! An in-memory store that does as it is told. Needs the feature `testing`.
//!
//! Use it to test how code handles partial answers. It takes its time from Tokio, so tests on
//! paused time run at once.
//!
//! ```
//! use std::time::Duration;
//! use shardis::{Availability, Cluster, testing::Fake};
//!
//! # #[tokio::main(flavor = "current_thread", start_paused = true)]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let (a, b) = (Fake::new([1, 2]), Fake::new([3]));
//! let cluster = Cluster::builder("orders").shard("a", a).shard("b", b.clone()).build()?;
//! b.hang();
//!
//! let answer = cluster.all()
//!     .availability(Availability::best_effort())
//!     .timeout(Duration::from_millis(200))
//!     .rows(|db| db.fetch_all())
//!     .await?;
//! assert_eq!(answer.value(), &[1, 2]);
//! assert_eq!(answer.coverage().missing()[0].reason().as_str(), "timed_out");
//! # Ok(()) }
//! ```

pub use shardis_probes::testing::{Fake, FakeError, Lease, Step};
