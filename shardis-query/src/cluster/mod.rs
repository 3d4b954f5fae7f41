//! A cluster: building it, querying it and changing it.

mod builder;
mod changes;
mod handle;
mod session;

pub use builder::ClusterBuilder;
pub use handle::Cluster;
pub use session::Session;
