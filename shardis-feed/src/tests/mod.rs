//! Whole feeds on paused time, over scripted shards. They are here and not in `tests/`, because
//! only this crate can make a source.

// The helpers are test code too, though clippy cannot tell.
#![allow(clippy::expect_used, clippy::panic, clippy::unwrap_used)]

mod checkpoints;
mod delivery;
mod gaps;
mod health;
mod lineage;
mod log;
mod reach;
mod retries;
mod rig;
mod sharing;
mod silence;
mod simulation;
mod store;
