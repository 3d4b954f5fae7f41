//! What a node has told its probes about itself, readable without a lock.

use std::{
    sync::atomic::{AtomicU64, Ordering},
    time::Duration,
};

use crate::{ProbeOutcome, Role};

const PRIMARY: u64 = 0b001;
const REPLICA: u64 = 0b010;
const PASSED: u64 = 0b100;
const LAG_SHIFT: u32 = 3;

/// The last role claimed, whether that claim still stands, and its lag in microseconds plus one.
/// Written only under the node's lock.
#[derive(Debug, Default)]
pub(super) struct Claims(AtomicU64);

impl Claims {
    pub(super) fn update(&self, outcome: &ProbeOutcome) {
        let role = match outcome.role().or(self.role()) {
            Some(Role::Primary) => PRIMARY,
            Some(Role::Replica) => REPLICA,
            None => 0,
        };
        // A probe that learned no role cannot renew a claim that has lapsed.
        let speaks = outcome.role().is_some() || self.passed();
        let passed = if outcome.status().passed() && speaks {
            PASSED
        } else {
            0
        };
        let lag = outcome
            .lag()
            .map_or(0, |lag| lag.as_micros().min(1 << 60) as u64 + 1);
        self.0
            .store(lag << LAG_SHIFT | passed | role, Ordering::Release);
    }

    /// Says that the latest probe no longer speaks for the node.
    pub(super) fn lapse(&self) {
        self.0.fetch_and(!PASSED, Ordering::Release);
    }

    fn load(&self) -> u64 {
        self.0.load(Ordering::Acquire)
    }

    pub(super) fn role(&self) -> Option<Role> {
        match self.load() & (PRIMARY | REPLICA) {
            PRIMARY => Some(Role::Primary),
            REPLICA => Some(Role::Replica),
            _ => None,
        }
    }

    pub(super) fn passed(&self) -> bool {
        self.load() & PASSED != 0
    }

    pub(super) fn lag(&self) -> Option<Duration> {
        (self.load() >> LAG_SHIFT)
            .checked_sub(1)
            .map(Duration::from_micros)
    }
}
