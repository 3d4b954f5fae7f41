//! Redis nodes, on the redis crate. Needs the feature `redis`.
//!
//! ```no_run
//! use shardis::{Cluster, redis::{Redis, redis::AsyncCommands}};
//!
//! # async fn example() -> Result<(), Box<dyn std::error::Error>> {
//! let cluster = Cluster::builder("carts")
//!     .shard("a", Redis::new("redis://cache-a")?)
//!     .shard("b", Redis::new("redis://cache-b")?)
//!     .build()?;
//!
//! let cart: Option<String> = cluster.key("cart:42")
//!     .read(|mut db| async move { db.get("cart:42").await })
//!     .await?;
//! # Ok(()) }
//! ```

#[doc(no_inline)]
pub use shardis_probes::redis::redis;
pub use shardis_probes::redis::{Dedicated, Lease, Redis};
