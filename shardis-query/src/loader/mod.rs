//! Point reads that travel together.
//!
//! A load finds its shard's station (`source.rs`), whose lane says whether it goes alone or waits
//! (`lane.rs`). Those that have waited go as one query, on a task of their own (`station.rs`).

mod handle;
mod lane;
mod lookup;
mod search;
mod source;
mod station;

pub use handle::Loader;
