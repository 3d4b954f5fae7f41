//! The executor: from the widest view to the narrowest, a call, a shard's leg of it, and an
//! attempt on one node.

mod attempt;
mod call;
mod choice;
mod engine;
mod fan_out;
mod leg;
mod miss;
mod single;
mod tally;

pub(crate) use call::{Access, Call};
pub(crate) use engine::Engine;
pub(crate) use fan_out::fan_out;
pub(crate) use leg::{Reading, Writing};
pub(crate) use single::single;
