//! The executor: from the widest view to the narrowest, a call, a shard's leg of it, and an
//! attempt on one node.

mod access;
mod attempt;
mod budget;
mod call;
mod choice;
mod ending;
mod engine;
mod failover;
mod fan_out;
mod freshness;
mod leg;
mod legs;
mod miss;
mod precedence;
mod progress;
mod queue;
mod read;
mod recall;
mod settle;
mod single;
mod survey;
mod tally;
mod trace;
mod transaction;
mod work;
mod write;

pub(crate) use access::Access;
pub(crate) use attempt::Attempt;
pub(crate) use call::{Call, shutting_down};
pub(crate) use choice::{Choice, Tried, choose, foresee};
pub(crate) use engine::Engine;
pub(crate) use fan_out::fan_out;
pub(crate) use leg::Leg;
pub(crate) use miss::Miss;
pub(crate) use progress::{Phase, Progress, Stop};
pub(crate) use read::Reading;
pub(crate) use single::{ask, fail, single};
pub(crate) use tally::Tally;
pub(crate) use transaction::transaction;
pub(crate) use work::{Outcome, Work};
pub(crate) use write::Writing;
