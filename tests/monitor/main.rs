//! Metrics, traces, the monitor and the fleet view, through the public API.
//!
//! A test that needs Chromium or promtool is ignored unless asked for: `tests/run.sh` runs them all.

// The helpers are test code too, though clippy cannot tell.
#![allow(clippy::expect_used, clippy::panic, clippy::unwrap_used)]

mod alerts;
mod dashboard;
mod endpoints;
mod feeds;
mod fleet;
mod serve;
mod telemetry;
