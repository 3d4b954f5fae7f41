//! A node that is a primary and its replicas, wherever their sentinels say that they are.

mod group;
mod plan;
mod watch;

pub(super) use group::Group;
pub(super) use plan::{Place, Plan};
