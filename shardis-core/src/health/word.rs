//! What the query path needs to know of a node, packed so that one load reads it whole.

use super::{HealthReason, HealthStatus, Verdict};

const STATUS: u64 = 0b11;
const SETTLED: u64 = 0b100;
const MAINTENANCE: u64 = 0b1000;
const EPOCH_SHIFT: u32 = 8;

/// A status, whether successes may skip the judge, and the epoch: how often the node was ejected.
#[derive(Debug, Clone, Copy)]
pub(super) struct Word(pub(super) u64);

impl Word {
    pub(super) fn new(verdict: &Verdict, epoch: u64) -> Self {
        let status = match verdict.status {
            HealthStatus::Unknown => 0,
            HealthStatus::Healthy => 1,
            HealthStatus::Degraded => 2,
            HealthStatus::Unhealthy => 3,
        };
        let settled = if verdict.settled { SETTLED } else { 0 };
        let out = verdict.reason == HealthReason::Maintenance;
        Self(epoch << EPOCH_SHIFT | if out { MAINTENANCE } else { 0 } | settled | status)
    }

    #[inline]
    pub(super) fn status(self) -> HealthStatus {
        match self.0 & STATUS {
            0 => HealthStatus::Unknown,
            1 => HealthStatus::Healthy,
            2 => HealthStatus::Degraded,
            _ => HealthStatus::Unhealthy,
        }
    }

    #[inline]
    pub(super) fn is_settled(self) -> bool {
        self.0 & SETTLED != 0
    }

    #[inline]
    pub(super) fn in_maintenance(self) -> bool {
        self.0 & MAINTENANCE != 0
    }

    #[inline]
    pub(super) fn epoch(self) -> u64 {
        self.0 >> EPOCH_SHIFT
    }
}
