//! Change feeds, on real replica sets.

mod events;
mod gaps;
mod lag;
mod locked;
mod members;
mod nodes;
mod pipelines;
mod refusals;
mod rescans;
mod restores;
mod resuming;
mod rig;
mod stores;
