//! A lower limit, for a server that has less room than its node's limit says.
//!
//! The queue is then on the server, where no call can be refused: answers come later and later
//! until all are too late. The throttle brings that queue back to the gate.

use std::time::Duration;

use tokio::time::Instant;

use super::usual::KEPT;

pub(super) struct Throttle {
    pub(super) limit: usize,
    pub(super) since: Instant,
    /// That of the calls which were timing out.
    timeout: Duration,
    answers: Vec<Duration>,
    /// The lowest median of the answers under this throttle.
    pub(super) best: Option<Duration>,
    /// The answers and the timeouts from its first answer on. Until that, the server may still be
    /// working off calls that were given up.
    test: (usize, usize),
}

impl Throttle {
    /// Whether a node whose calls time out may be crowded. One that has frozen is not: its latest
    /// answers were quick.
    pub(super) fn is_worth_trying(in_flight: usize, usual: Duration, timeout: Duration) -> bool {
        in_flight > 2 && usual > timeout / 2
    }

    /// It starts far too low, since growing is quick and costs no call its answer.
    pub(super) fn new(in_flight: usize, timeout: Duration, now: Instant) -> Self {
        Self {
            limit: (in_flight / 32).max(2),
            since: now,
            timeout,
            answers: Vec::with_capacity(KEPT),
            best: None,
            test: (0, 0),
        }
    }

    /// Notes a call that was given up after `ran`. Says whether the node has proved as slow with few
    /// calls as with many.
    pub(super) fn is_useless_after(&mut self, ran: Duration) -> bool {
        let (answers, timeouts) = &mut self.test;
        *timeouts += usize::from(*answers > 0 && ran > self.timeout / 2);
        *timeouts >= KEPT && *timeouts >= *answers
    }

    /// `is_full` if calls are waiting for a slot.
    pub(super) fn answered(&mut self, took: Duration, is_full: bool) {
        self.test.0 += 1;
        if self.test.0 > 4 * KEPT {
            self.test = (self.test.0 / 2, self.test.1 / 2);
        }
        self.answers.push(took);
        if self.answers.len() < KEPT {
            return;
        }
        self.answers.sort_unstable();
        let median = self.answers[KEPT / 2];
        self.answers.clear();
        // At the lowest limit nothing is crowded, so this is what the node takes now.
        let earlier = self.best.filter(|_| self.limit > 2);
        let best = *self
            .best
            .insert(earlier.map_or(median, |it| it.min(median)));
        // A node that is no slower for more calls has room for them, however slow it is.
        if median <= self.timeout / 4 || (is_full && median <= best + best / 4) {
            self.limit += (self.limit / 2).min(KEPT);
        } else if median > (self.timeout / 2).max(best * 2) {
            self.limit = (self.limit - (self.limit / 4).min(KEPT / 2)).max(2);
        }
    }
}
