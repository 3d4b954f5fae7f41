//! How busy a cluster is keeping a node.

use serde::Serialize;

/// The calls that a cluster has on one node.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize)]
pub struct Load {
    in_flight: usize,
    queued: usize,
    limit: usize,
}

impl Load {
    /// The load of a node that takes `limit` calls at once.
    #[doc(hidden)]
    pub const fn new(in_flight: usize, queued: usize, limit: usize) -> Self {
        Self {
            in_flight,
            queued,
            limit,
        }
    }

    /// The calls that are running.
    pub const fn in_flight(&self) -> usize {
        self.in_flight
    }

    /// The calls that are waiting for one of those to end.
    pub const fn queued(&self) -> usize {
        self.queued
    }

    /// How many calls can run at once.
    pub const fn limit(&self) -> usize {
        self.limit
    }

    /// Running and waiting calls as a share of the limit. Above 1, calls are queueing: shed load.
    pub fn saturation(&self) -> f64 {
        (self.in_flight as f64 + self.queued as f64) / self.limit.max(1) as f64
    }
}
