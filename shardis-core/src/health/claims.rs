//! What a node has told its probes about itself, readable without a lock.

use std::{
    sync::atomic::{AtomicI64, AtomicU64, Ordering},
    time::Duration,
};

use crate::{ProbeOutcome, ProbeStatus, Role};

const PRIMARY: u64 = 0b001;
const REPLICA: u64 = 0b010;
const PASSED: u64 = 0b100;
const IMPAIRED: u64 = 0b1000;
const EMPTY: u64 = 0b1_0000;
const LAG_SHIFT: u32 = 5;
/// In microseconds, more than any real time, and clear of overflow.
const LONGEST: u128 = 1 << 58;

/// Written only under the node's lock. Moments are given as the time since the tracker's start.
#[derive(Debug, Default)]
pub(super) struct Claims {
    /// The last role claimed, whether that claim still stands, whether the node said that it is
    /// impaired, and its lag in microseconds plus one.
    word: AtomicU64,
    /// The moment up to which it is known to have its primary's writes, in microseconds.
    replayed: AtomicI64,
    /// When its present claim began, in microseconds.
    since: AtomicI64,
}

fn micros(time: Duration) -> i64 {
    time.as_micros().min(LONGEST) as i64
}

impl Claims {
    pub(super) fn update(&self, outcome: &ProbeOutcome, began: Duration) {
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
        let impaired = match outcome.status() {
            ProbeStatus::Degraded => IMPAIRED,
            _ => 0,
        };
        if self.load() & (PASSED | PRIMARY | REPLICA) != passed | role {
            self.since.store(micros(began), Ordering::Release);
        }
        let empty = if outcome.is_empty { EMPTY } else { 0 };
        let replayed = outcome.lag().map(|lag| micros(began) - micros(lag));
        self.replayed
            .store(replayed.unwrap_or(i64::MIN), Ordering::Release);
        let lag = outcome.lag().map_or(0, |lag| micros(lag) as u64 + 1);
        self.word.store(
            lag << LAG_SHIFT | empty | impaired | passed | role,
            Ordering::Release,
        );
    }

    /// Says that the latest probe no longer speaks for the node.
    pub(super) fn lapse(&self) {
        self.word.fetch_and(!PASSED, Ordering::Release);
    }

    fn load(&self) -> u64 {
        self.word.load(Ordering::Acquire)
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

    /// Of rival primaries, the one with the least is the likeliest to hold the shard's data.
    pub(super) fn rank(&self) -> (bool, i64) {
        (self.load() & EMPTY != 0, self.since.load(Ordering::Acquire))
    }

    pub(super) fn is_impaired(&self) -> bool {
        self.load() & IMPAIRED != 0
    }

    /// The most that it can be behind at `moment`: it may have stopped just after its probe.
    pub(super) fn worst_lag(&self, moment: Duration) -> Option<Duration> {
        self.lag()?;
        let behind = micros(moment).checked_sub(self.replayed.load(Ordering::Acquire))?;
        Some(Duration::from_micros(behind.max(0) as u64))
    }

    pub(super) fn lag(&self) -> Option<Duration> {
        (self.load() >> LAG_SHIFT)
            .checked_sub(1)
            .map(Duration::from_micros)
    }
}
