//! Which shard owns a key.

mod error;
mod hashes;
mod placement;
mod rule;

pub use error::RoutingError;
pub use placement::Placement;
pub use rule::Routing;
