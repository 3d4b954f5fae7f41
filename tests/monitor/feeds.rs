//! Change feeds on the monitor, with a feed whose health the test dictates.

mod dashboard;
mod endpoints;
mod puppet;
