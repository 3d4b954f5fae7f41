//! How a feed and its streams are.

mod feed;
mod rate;
mod stream;
mod vitals;

pub use feed::FeedHealth;
pub use stream::{StreamHealth, StreamPhase, StreamReason};
pub(crate) use vitals::{Counts, Ending, Vitals};
