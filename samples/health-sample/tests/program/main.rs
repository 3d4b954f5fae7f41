//! Runs the sample as its users do, and reads what it shows.

// The helpers are test code too, though clippy cannot tell.
#![allow(clippy::panic, clippy::unwrap_used)]

mod arguments;
mod postgres;
mod run;
mod tour;
