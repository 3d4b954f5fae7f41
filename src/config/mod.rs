//! Clusters described in a topology file, or inside your own settings. Needs the feature `config`.
//!
//! ```
//! use shardis::config::TopologyFile;
//!
//! let file: TopologyFile = r#"
//!     [clusters.orders]
//!     routing = "modulo"
//!     shards = [
//!         { id = "even", url = "postgres://app@db-a/orders" },
//!         { id = "odd", url = "postgres://app@db-b/orders" },
//!     ]
//! "#.parse()?;
//! assert_eq!(file.cluster("orders")?.placement().owner(&7)?, "odd");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod cluster;
mod encoding;
mod file;
mod health;
mod key_type;
mod problem;
mod routing;
mod schema;
mod store;
mod stores;
mod values;
mod variables;

pub use cluster::ClusterConfig;
pub use file::TopologyFile;
pub use key_type::KeyType;
pub use store::Store;
pub use stores::FromConfig;
