//! What a session remembers of its writes.

mod mark;
mod memory;
mod token;

pub(crate) use mark::{Finding, Mark};
pub(crate) use memory::{Begun, Marks};
pub(crate) use token::{decode, encode};
