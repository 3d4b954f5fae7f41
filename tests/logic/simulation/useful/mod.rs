//! Schedules with one kind of trouble each, so that what a useful cluster would do is known.
//!
//! Each check's message starts with the name of its invariant, by which failures are grouped.

pub(super) mod blame;
pub(super) mod broken;
pub(super) mod failovers;
pub(super) mod lag;
mod load;
mod node;
pub(super) mod overload;
pub(super) mod paging;
mod replicated;
mod stage;
