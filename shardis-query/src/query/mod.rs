//! The query builders that users chain.

mod fan_out;
mod key;
mod paging;
mod scatter;
mod streams;
mod targets;

pub use fan_out::FanOut;
pub use key::KeyQuery;
pub use scatter::Scatter;
pub(crate) use targets::Targets;
