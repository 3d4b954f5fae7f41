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
}

impl Throttle {
    /// Whether a node that takes `best` when it has room, and `usual` now, is crowded. One that
    /// has frozen is not: its latest answers were quick.
    pub(super) fn is_needed(best: Duration, usual: Duration, timeout: Duration) -> bool {
        usual > timeout / 2 && best < timeout / 3
    }

    /// It starts far too low, since growing is quick and costs no call its answer.
    pub(super) fn new(in_flight: usize, timeout: Duration, now: Instant) -> Self {
        Self {
            limit: (in_flight / 32).max(2),
            since: now,
            timeout,
            answers: Vec::with_capacity(KEPT),
            best: None,
        }
    }

    pub(super) fn answered(&mut self, took: Duration) {
        self.answers.push(took);
        if self.answers.len() < KEPT {
            return;
        }
        self.answers.sort_unstable();
        let median = self.answers[KEPT / 2];
        self.answers.clear();
        let best = *self
            .best
            .insert(self.best.map_or(median, |best| best.min(median)));
        // A node that is no slower for more calls has room for them, however slow it is.
        if median <= (self.timeout / 4).max(best + best / 4) {
            self.limit += (self.limit / 2).min(KEPT);
        } else if median > (self.timeout / 2).max(best * 2) {
            self.limit = (self.limit - (self.limit / 4).min(KEPT / 2)).max(2);
        }
    }
}
