//! Where changes come from.

mod link;
mod mongo;
mod shards;

pub(crate) use link::{Batch, Bookmark, Trouble};
#[cfg(test)]
pub(crate) use link::{Link, RawChange, Tail};
pub use shards::Source;
pub(crate) use shards::{Connection, Origin, Shards};
