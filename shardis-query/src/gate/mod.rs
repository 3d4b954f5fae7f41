//! A node's limit on calls in flight, and the queue in front of it.
//!
//! `slots` counts, and has the only lock. It asks two pure machines what to do once there is more
//! work than room: `backlog` which calls can still finish, and `throttle` whether the server itself
//! has less room than the limit says.

mod backlog;
mod slots;
mod throttle;
mod usual;

pub(crate) use backlog::Time;
pub(crate) use slots::{Gate, Limits, Shed};
