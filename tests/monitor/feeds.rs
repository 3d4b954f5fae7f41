//! Change feeds on the monitor, mostly with a feed whose health the test dictates.

mod dashboard;
mod endpoints;
mod puppet;
mod real;
