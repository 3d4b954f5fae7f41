//! The query builders that users chain.

mod fan_out;
mod key;
mod targets;

pub use fan_out::FanOut;
pub use key::KeyQuery;
pub(crate) use targets::Targets;
