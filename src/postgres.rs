//! PostgreSQL nodes, on sqlx. Needs the feature `postgres`.
//!
//! ```no_run
//! use shardis::{Cluster, postgres::{Postgres, sqlx}};
//!
//! # async fn example() -> Result<(), Box<dyn std::error::Error>> {
//! let cluster = Cluster::builder("orders")
//!     .shard("a", Postgres::new("postgres://app@db-a/orders")?)
//!     .shard("b", Postgres::new("postgres://app@db-b/orders")?)
//!     .build()?;
//!
//! let user_id = 42_i64;
//! let sql = "select total from orders where user_id = $1";
//! let totals: Vec<i64> = cluster.key(&user_id)
//!     .read(|db| sqlx::query_scalar(sql).bind(user_id).fetch_all(db))
//!     .await?;
//! # Ok(()) }
//! ```

#[doc(no_inline)]
pub use shardis_probes::postgres::sqlx;
pub use shardis_probes::postgres::{
    Credentials, Lease, Pooler, Postgres, Transaction, TransactionConnection,
};

use crate::{Cluster, Error};

/// Makes each shard's table of commit records, and labels its schema with the cluster's name and the
/// shard's id. A node whose label names another shard then serves nothing.
///
/// It can be run any number of times, and never changes a label. Its error names any privilege that
/// it lacks.
///
/// # Cancellation
/// Each shard is done whole or not at all.
pub async fn init(cluster: &Cluster<Postgres>) -> Result<(), Error> {
    let name = cluster.name();
    crate::init::init(cluster, Postgres::home, |db, shard| {
        Postgres::init(db, name, shard)
    })
    .await
}
