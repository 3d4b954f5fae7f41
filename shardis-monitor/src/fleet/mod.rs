//! One view of what every instance of an application thinks of every shard.
//!
//! Each instance runs a [`Reporter`], which pushes snapshots to one [`Hub`]. The hub compares them,
//! and so can tell a shard that is down from one that a single instance cannot reach.

mod grid;
mod hub;
mod link;
mod refusal;
mod registry;
mod reporter;
mod snapshot;
mod tally;

pub use hub::Hub;
pub use reporter::{Reporter, Reporting};
