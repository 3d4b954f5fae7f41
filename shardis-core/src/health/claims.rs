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
/// The latest probe has passed, with or without a role.
const ANSWERED: u64 = 0b10_0000;
/// Its lag was measured against its primary.
const MEASURED: u64 = 0b100_0000;
const LAG_SHIFT: u32 = 7;
/// In microseconds, more than any real time, and clear of overflow.
const LONGEST: u128 = 1 << 56;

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
    /// When it was seen to turn from a replica into the primary that it still is, or 0.
    promoted: AtomicI64,
    /// The term that it last gave, or 0.
    term: AtomicU64,
}

/// What the primary's own positions say of a replica.
#[derive(Clone, Copy)]
pub(super) enum Bound {
    /// Nothing.
    None,
    /// That it has the writes up to this moment, if up to any that is known.
    Until(Option<Duration>),
}

fn micros(time: Duration) -> i64 {
    time.as_micros().min(LONGEST) as i64
}

impl Claims {
    /// `has_until` limits the moment up to which it is taken to have its primary's writes.
    pub(super) fn update(&self, outcome: &ProbeOutcome, began: Duration, has_until: Bound) {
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
        match (self.role(), outcome.role()) {
            (Some(Role::Replica), Some(Role::Primary)) => {
                self.promoted.store(micros(began).max(1), Ordering::Release);
            }
            (_, Some(Role::Replica)) => self.promoted.store(0, Ordering::Release),
            _ => {}
        }
        if let Some(position) = outcome.position {
            self.term.store(position.term(), Ordering::Release);
        }
        let answered = if outcome.status().passed() {
            ANSWERED
        } else {
            0
        };
        let empty = if outcome.is_empty { EMPTY } else { 0 };
        let replayed = outcome.lag().map(|lag| micros(began) - micros(lag));
        let (replayed, measured) = match has_until {
            Bound::None => (replayed, 0),
            Bound::Until(moment) => (replayed.min(moment.map(micros)), MEASURED),
        };
        self.replayed
            .store(replayed.unwrap_or(i64::MIN), Ordering::Release);
        let lag = outcome.lag().map_or(0, |lag| micros(lag) as u64 + 1);
        self.word.store(
            lag << LAG_SHIFT | measured | answered | empty | impaired | passed | role,
            Ordering::Release,
        );
    }

    /// Says that the latest probe no longer speaks for the node.
    pub(super) fn lapse(&self) {
        self.word.fetch_and(!(PASSED | ANSWERED), Ordering::Release);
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

    pub(super) fn passed_lately(&self) -> bool {
        self.load() & ANSWERED != 0
    }

    /// Of rival primaries, the one with the least is the likeliest to hold the shard's data.
    pub(super) fn rank(&self) -> (bool, i64) {
        (self.load() & EMPTY != 0, self.since.load(Ordering::Acquire))
    }

    pub(super) fn term(&self) -> u64 {
        self.term.load(Ordering::Acquire)
    }

    /// Whether this node shows that `other` is no longer the primary, whatever that claims: by a later
    /// term, or else by a promotion that came while the other was away.
    pub(super) fn outranks(&self, other: &Self) -> bool {
        let (own, others) = (self.term(), other.term());
        if own != others && own.min(others) > 0 {
            return own > others;
        }
        let promoted = |it: &Self| it.promoted.load(Ordering::Acquire);
        let ((is_empty, _), (other_is_empty, other_since)) = (self.rank(), other.rank());
        promoted(self) > promoted(other)
            && other_since > promoted(self)
            && (other_is_empty || !is_empty)
    }

    pub(super) fn is_measured(&self) -> bool {
        self.load() & MEASURED != 0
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
