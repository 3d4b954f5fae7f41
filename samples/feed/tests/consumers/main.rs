//! Runs the sample as real processes, against real servers, and breaks both.

// Clippy allows these in test functions only, and not in what those call.
#![allow(clippy::expect_used, clippy::panic, clippy::unwrap_used)]

mod checkpoints;
mod consumer;
mod faults;
mod orderly;
mod shards;
mod usage;
