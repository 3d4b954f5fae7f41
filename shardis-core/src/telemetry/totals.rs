//! The ways in which a query can end, and how many of a cluster's have ended in each.

use std::sync::atomic::{AtomicU64, Ordering};

use serde::Serialize;

/// How a query ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Outcome {
    /// Every targeted shard answered.
    Complete,
    /// Enough did.
    Partial,
    /// It gave an error.
    Failed,
}

impl Outcome {
    /// The name used in labels and spans.
    pub const fn as_str(self) -> &'static str {
        match self {
            Self::Complete => "complete",
            Self::Partial => "partial",
            Self::Failed => "failed",
        }
    }
}

/// A cluster's queries since it was built, by how they ended. Abandoned ones are not counted.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize)]
pub struct QueryTotals {
    complete: u64,
    partial: u64,
    failed: u64,
}

impl QueryTotals {
    /// Those that every targeted shard answered.
    pub const fn complete(&self) -> u64 {
        self.complete
    }

    /// Those that gave an answer with shards missing.
    pub const fn partial(&self) -> u64 {
        self.partial
    }

    /// Those that gave an error.
    pub const fn failed(&self) -> u64 {
        self.failed
    }
}

#[derive(Default)]
pub(super) struct Tallies([AtomicU64; 3]);

impl Tallies {
    #[inline]
    pub(super) fn add(&self, outcome: Outcome) {
        self.0[outcome as usize].fetch_add(1, Ordering::Relaxed);
    }

    pub(super) fn read(&self) -> QueryTotals {
        let [complete, partial, failed] = self.0.each_ref().map(|n| n.load(Ordering::Relaxed));
        QueryTotals {
            complete,
            partial,
            failed,
        }
    }
}
