//! The tasks behind a feed. One coordinator decides which shards this instance holds. Each of those
//! has a tenure, which keeps its lease and runs its reader.

mod context;
mod coordinator;
mod duplicates;
mod lease;
mod metrics;
mod post;
mod reader;
mod retries;
mod roster;
mod scout;
mod share;
mod supervisor;
mod tenure;

pub(crate) use context::Context;
pub(crate) use coordinator::coordinate;
pub(crate) use tenure::Starting;
