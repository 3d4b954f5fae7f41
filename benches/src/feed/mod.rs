//! A change feed over two MongoDB shards.

mod backlog;
pub(crate) mod memory;
pub(crate) mod throughput;
