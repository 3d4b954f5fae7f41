//! Which calls can still finish, while a node has more than it has slots for. It reads no clock.
//!
//! A queue is first taken for a burst, and is trusted to drain: what its first calls took says
//! little of the rest, and nothing from before it is used. Only a call that plainly cannot finish is
//! refused. That, or a call that runs out of time, shows an overload. From then on a call gets in
//! only with time for the slowest of the recent ones, so that what is sent is also answered.

use std::time::Duration;

use shardis_core::time::after;
use tokio::time::Instant;

/// The time that a call has.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Time {
    pub(crate) now: Instant,
    pub(crate) left: Duration,
    pub(crate) timeout: Duration,
    /// How many shards it must still ask one after another, this one included.
    pub(crate) turns: u32,
    pub(crate) is_write: bool,
}

/// A sign of overload. It says nothing to a call with a longer timeout, and lapses by itself.
#[derive(Clone, Copy, Default)]
struct Sign(Option<(Duration, Instant)>);

impl Sign {
    fn note(&mut self, time: Time) {
        let standing = self.0.filter(|(_, until)| time.now <= *until);
        let timeout = standing.map_or(time.timeout, |(timeout, _)| timeout.max(time.timeout));
        if time.timeout >= timeout / 2 {
            // It must outlast the spells in which another shard refuses all the excess fan-outs.
            self.0 = Some((timeout, after(time.now, timeout.saturating_mul(8))));
        }
    }

    fn holds_for(self, time: Time) -> bool {
        self.0
            .is_some_and(|(timeout, until)| time.timeout <= timeout && time.now <= until)
    }
}

/// The shortest and the longest time for which recent calls held a slot.
#[derive(Default)]
struct Holds {
    count: usize,
    /// Of the present run of calls, and of the one before.
    runs: [Option<(Duration, Duration)>; 2],
}

impl Holds {
    const RUN: usize = 128;

    fn add(&mut self, took: Duration) {
        if self.count.is_multiple_of(Self::RUN) {
            self.runs = [None, self.runs[0]];
        }
        self.count = self.count.wrapping_add(1);
        let (least, most) = self.runs[0].unwrap_or((took, took));
        self.runs[0] = Some((least.min(took), most.max(took)));
    }

    fn range(&self) -> Option<(Duration, Duration)> {
        let runs = self.runs.into_iter().flatten();
        runs.reduce(|one, other| (one.0.min(other.0), one.1.max(other.1)))
    }
}

pub(super) struct Backlog {
    pub(super) slots: usize,
    /// When the queue was last empty.
    formed: Instant,
    /// How many calls have left the queue for a slot since then; both are halved now and then.
    drained: (Instant, usize),
    last_drained: Instant,
    /// The time between two of those, when last there were enough to tell.
    pace: Option<Duration>,
    holds: Holds,
    /// The quickest of the last answers before this spell.
    earlier_least: Option<Duration>,
    /// A call was refused as it came.
    refused: Sign,
    /// A call was let in, and ran out of time.
    missed: Sign,
    /// How many calls in a row were dropped by their callers after a wait, and the oldest's age.
    dropped: (usize, Duration),
    /// The time after which callers give up, if that is before their deadlines; and until when.
    patience: Option<(Duration, Instant)>,
    /// Calls that have ended since one last waited.
    pub(super) calm: usize,
}

impl Backlog {
    pub(super) fn new(slots: usize, earlier_least: Option<Duration>, now: Instant) -> Self {
        Self {
            slots,
            formed: now,
            drained: (now, 0),
            last_drained: now,
            pace: None,
            holds: Holds::default(),
            earlier_least,
            refused: Sign::default(),
            missed: Sign::default(),
            dropped: (0, Duration::ZERO),
            patience: None,
            calm: 0,
        }
    }

    /// Whether a call that finds the queue empty is the first to wait in a long time.
    pub(super) fn has_lapsed(&self, time: Time) -> bool {
        time.now - self.formed.max(self.last_drained) > time.timeout / 3
    }

    /// A call joins the queue. Says whether it is part of a burst.
    pub(super) fn join(&mut self, ahead: usize, time: Time) -> bool {
        let time = self.real(time);
        let overloaded = self.is_overloaded(time);
        if ahead == 0 {
            let (since, calls) = self.drained;
            self.formed = time.now;
            // Uneven calls empty the queue now and then, and a few of them are no measure.
            self.drained = match overloaded {
                true => (since + (time.now - self.last_drained.max(since)), calls),
                false => (time.now, 0),
            };
        }
        self.calm = 0;
        !overloaded && self.is_burst(time)
    }

    /// The wait that a call behind `ahead` others can expect, if that is too long for it.
    pub(super) fn refuse(&mut self, ahead: usize, time: Time) -> Option<Duration> {
        let time = self.real(time);
        let overloaded = self.is_overloaded(time);
        // A few always wait, or a slot would stand empty until the next call came.
        if ahead < (self.slots / 2).max(2) || (!overloaded && self.is_burst(time)) {
            return None;
        }
        let pace = self.measure(time).or(self.pace.filter(|_| overloaded))?;
        let wait = pace.saturating_mul(u32::try_from(ahead).unwrap_or(u32::MAX));
        let allowed = if overloaded {
            // With a margin: a call that is let in by a hair is refused late, or not at all.
            let work = self.ample(time).saturating_mul(time.turns);
            time.left.saturating_sub(work) / 4 * 3 / time.turns
        } else {
            time.left.saturating_sub(self.least(time))
        };
        (wait > allowed).then(|| {
            self.refused.note(time);
            wait
        })
    }

    /// A call has come to the head of the queue. Says whether it has the time to run.
    pub(super) fn start(&mut self, in_burst: bool, time: Time) -> bool {
        let time = self.real(time);
        let wary = self.missed.holds_for(time) || (!in_burst && self.refused.holds_for(time));
        let needed = if wary {
            self.ample(time)
        } else if in_burst && !time.is_write {
            // The rest of a burst may be quicker than its start, and trying costs a read nothing.
            Duration::ZERO
        } else {
            self.least(time)
        };
        if time.left < needed || time.left.is_zero() {
            self.missed.note(time);
            return false;
        }
        (self.drained.1, self.last_drained) = (self.drained.1 + 1, time.now);
        if self.drained.1 >= self.slots.saturating_mul(16).max(128) {
            self.forget_half(time.now);
        }
        true
    }

    pub(super) fn answered(&mut self, took: Duration) {
        self.holds.add(took);
        self.dropped = (0, Duration::ZERO);
    }

    /// A call ran out of time, in the queue or after `ran` on the node.
    pub(super) fn expired(&mut self, ran: Option<Duration>, time: Time) {
        // One that had nearly all of its time would have failed with no queue too.
        if ran.is_some_and(|ran| ran > time.timeout - time.timeout / 10) {
            return;
        }
        self.missed.note(time);
        // It needed more than it had. If only answers were known, slow calls would never get more.
        if let (Some(ran), Some((_, most))) = (ran, &mut self.holds.runs[0]) {
            *most = (*most).max(ran + ran / 4);
        }
    }

    pub(super) fn found_full(&mut self, time: Time) {
        self.refused.note(time);
    }

    /// A call that had waited was dropped while it ran. If all are, then callers have timeouts of
    /// their own, such as an HTTP server's, and the queue is spending them.
    pub(super) fn dropped(&mut self, time: Time) {
        let age = time.timeout.saturating_sub(time.left);
        self.dropped = (self.dropped.0 + 1, self.dropped.1.max(age));
        if self.dropped.0 >= self.slots.max(8) {
            let (_, oldest) = std::mem::take(&mut self.dropped);
            // Else they might have given up with no queue too.
            if self.quickest().is_some_and(|least| least < oldest) {
                self.expect_patience(oldest, time);
            }
        }
    }

    /// Callers give up after `patience`.
    pub(super) fn expect_patience(&mut self, patience: Duration, time: Time) {
        self.patience = Some((patience, after(time.now, patience.saturating_mul(50))));
        self.missed.note(self.real(time));
    }

    fn quickest(&self) -> Option<Duration> {
        self.holds.range().map(|(least, _)| least)
    }

    /// The time that a call has before its caller gives up.
    fn real(&self, time: Time) -> Time {
        let patience = self.patience.filter(|(_, until)| time.now < *until);
        let timeout = patience.map_or(time.timeout, |(most, _)| most.min(time.timeout));
        let left = time.left.saturating_sub(time.timeout - timeout);
        Time {
            timeout,
            left,
            ..time
        }
    }

    fn is_overloaded(&self, time: Time) -> bool {
        self.refused.holds_for(time) || self.missed.holds_for(time)
    }

    fn is_burst(&self, time: Time) -> bool {
        time.now - self.formed <= time.timeout / 3
    }

    /// The time between two calls' leaving the queue, once each slot has taken two.
    fn measure(&mut self, time: Time) -> Option<Duration> {
        let enough = self.slots.saturating_mul(2);
        if time.now - self.drained.0 > time.timeout.saturating_mul(2)
            && self.drained.1 / 4 >= enough.max(16)
        {
            self.forget_half(time.now);
        }
        let (since, calls) = self.drained;
        if calls < enough {
            return None;
        }
        // The calls in flight are partly done, and may all be about to end.
        self.pace = Some((time.now - since).div_f64(calls as f64 + self.slots as f64));
        self.pace
    }

    fn forget_half(&mut self, now: Instant) {
        let (since, calls) = self.drained;
        self.drained = (since + (now - since) / 2, calls / 2);
    }

    /// With less time than this a call cannot finish. The first calls of a burst are no measure:
    /// they may have had to connect.
    fn least(&self, time: Time) -> Duration {
        let known = self.holds.count >= self.slots.saturating_add(self.slots.min(8));
        let least = match known {
            true => self.quickest(),
            false => self.earlier_least.filter(|_| time.is_write),
        };
        // Calls that took longer than its whole timeout are of another kind.
        least
            .filter(|least| *least < time.timeout)
            .unwrap_or_default()
    }

    /// With this much time a call is all but sure to finish.
    fn ample(&self, time: Time) -> Duration {
        let most = self
            .holds
            .range()
            .map_or(time.timeout / 2, |(_, most)| most + most / 8);
        most.min(time.timeout - time.timeout / 6)
            .max(self.least(time))
    }
}
