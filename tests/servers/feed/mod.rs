//! Change feeds, on real replica sets.

mod events;
mod gaps;
mod lag;
mod nodes;
mod refusals;
mod rescans;
mod resuming;
mod rig;
mod stores;
