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
pub use shardis_probes::sqlite::{Lease, Sqlite, Transaction, TransactionConnection};

use crate::{Cluster, Error};

/// Labels each shard's file with the cluster's name and the shard's id. A node whose label names
/// another shard then serves nothing.
///
/// It can be run any number of times, and never changes a label.
///
/// # Cancellation
/// Each shard is done whole or not at all.
pub async fn init(cluster: &Cluster<Sqlite>) -> Result<(), Error> {
    let name = cluster.name();
    crate::init::init(cluster, Sqlite::home, |db, shard| {
        Sqlite::init(db, name, shard)
    })
    .await
}
