//! An in-memory store that does as it is told, for testing how code handles partial answers.
//!
//! It takes its time from Tokio, so tests on paused time run at once.

mod lease;
mod node;
mod shared;
mod step;

pub use lease::{FakeError, Lease};
pub use node::Fake;
pub use step::Step;
