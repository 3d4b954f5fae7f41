//! The fleet view: the hub's rules, the reporter, and the grid.

mod grid;
mod refusals;
mod reporter;
mod rig;
mod rules;
