//! Which shard owns a key.

mod agreement;
mod error;
mod hashes;
mod key_range;
mod placement;
mod positions;
mod postgres;
mod ranges;
mod rule;
mod slots;

pub use error::RoutingError;
pub use key_range::KeyRange;
pub use placement::Placement;
pub use rule::Routing;
