//! Runs the sample as its users do, and reads what it shows.

// The helpers are test code too, though clippy cannot tell.
#![allow(clippy::panic, clippy::unwrap_used)]

mod arguments;
#[cfg(feature = "mongo")]
mod mongo;
mod postgres;
mod redis;
mod run;
mod serve;
mod tour;
