//! Redis nodes, on the redis crate.

mod backend;
mod commands;
mod connections;
mod connector;
mod dedicated;
mod errors;
mod examine;
mod greeting;
mod info;
mod lease;
mod link;
mod node;
mod probe;
mod replica;
mod request;
mod scripts;
mod sentinel;
mod shared;
mod url;

#[doc(no_inline)]
pub use ::redis;
pub use dedicated::Dedicated;
pub use lease::Lease;
pub use node::Redis;
