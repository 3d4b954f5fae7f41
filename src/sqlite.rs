//! SQLite nodes, on sqlx. Needs the feature `sqlite`.
//!
//! ```
//! use shardis::{Cluster, sqlite::{Sqlite, sqlx}};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let cluster = Cluster::builder("orders")
//!     .shard("a", Sqlite::new("sqlite::memory:")?)
//!     .shard("b", Sqlite::new("sqlite::memory:")?)
//!     .build()?;
//!
//! cluster.all().write(|db| sqlx::query("create table orders (id int)").execute(db)).await?;
//! cluster.key(&7).write(|db| sqlx::query("insert into orders values (7)").execute(db)).await?;
//! let ids = cluster.all()
//!     .rows(|db| sqlx::query_scalar::<_, i64>("select id from orders").fetch_all(db))
//!     .await?;
//! assert_eq!(ids.value(), &[7]);
//! # Ok(()) }
//! ```

#[doc(no_inline)]
pub use shardis_probes::sqlite::sqlx;
pub use shardis_probes::sqlite::{Lease, Sqlite};
