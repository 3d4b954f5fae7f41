//! MongoDB nodes, on the official driver. Needs the feature `mongo`.
//!
//! ```no_run
//! use shardis::{Cluster, mongo::{Mongo, mongodb::bson::{Document, doc}}};
//!
//! # async fn example() -> Result<(), Box<dyn std::error::Error>> {
//! let cluster = Cluster::builder("shop")
//!     .shard("a", Mongo::new("mongodb://db-a/shop")?)
//!     .shard("b", Mongo::new("mongodb://db-b/shop")?)
//!     .build()?;
//!
//! let user = cluster.key("ada")
//!     .read(|db| async move {
//!         db.collection::<Document>("users").find_one(doc! { "_id": "ada" }).await
//!     })
//!     .await?;
//! # Ok(()) }
//! ```

#[doc(no_inline)]
pub use shardis_probes::mongo::mongodb;
pub use shardis_probes::mongo::{Lease, Mongo};
