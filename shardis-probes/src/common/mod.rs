//! What every store needs, whatever its driver.

// Each store uses only some of it, so with a few features on, the rest is unused.
#![cfg_attr(
    not(all(feature = "postgres", feature = "redis", feature = "sqlite")),
    allow(dead_code)
)]

pub(crate) mod backlog;
pub(crate) mod breaks;
pub(crate) mod io;
pub(crate) mod kept;
pub(crate) mod probe;
pub(crate) mod url;
