//! MongoDB nodes, on the official driver.

mod backend;
mod errors;
mod lease;
mod link;
mod node;
mod preference;
mod probe;
mod silence;
mod source;
mod view;
mod watched;

pub use lease::Lease;
#[doc(no_inline)]
pub use mongodb;
pub use node::Mongo;
