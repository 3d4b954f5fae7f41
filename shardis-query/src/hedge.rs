//! When a slow read gets a second attempt.

use std::time::Duration;

/// When a read that has not answered is also tried on another node of its shard. The first
/// success wins, and the other attempt is cancelled.
///
/// Hedges come out of the cluster's retry budget, go only to a node with a free slot, and keep to
/// the read's preference and `max_lag`. A healthy node's read is not hedged on a degraded one.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Hedge {
    /// Never.
    #[default]
    Off,
    /// After this long.
    After(Duration),
    /// After the 95th percentile of the node's recent reads, once it has served 32.
    AtP95,
}
