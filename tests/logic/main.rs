//! Tests through the public API that need no server. Most run on paused time.

#![expect(
    clippy::panic,
    clippy::unwrap_used,
    reason = "the helpers of tests may panic too"
)]

mod aggregates;
mod allocation;
mod availability;
mod building;
mod choice;
mod command;
mod config;
mod damaged;
mod evidence;
mod failover;
mod fan_out;
mod health;
mod hedging;
mod key;
mod layers;
mod loader;
mod merges;
mod overload;
mod paging;
mod policies;
mod replicas;
mod rig;
mod routing;
mod scatter;
mod sessions;
mod shedding;
mod shutdown;
mod simulation;
mod streams;
mod topology;
mod writes;
