//! Events per second, lately.

use std::time::Duration;

use tokio::time::Instant;

/// An event's weight falls to about a third in this time.
const MEMORY: Duration = Duration::from_secs(5);

/// A count that decays, which needs no timer and no list of times.
#[derive(Default)]
pub(super) struct Rate(Option<(f64, Instant)>);

impl Rate {
    pub(super) fn add(&mut self, events: usize, now: Instant) {
        let added = events as f64 / MEMORY.as_secs_f64();
        self.0 = Some((self.exact(now) + added, now));
    }

    /// To two decimal places, so that a quiet stream reaches zero.
    pub(super) fn per_second(&self, now: Instant) -> f64 {
        (self.exact(now) * 100.0).round() / 100.0
    }

    fn exact(&self, now: Instant) -> f64 {
        let decayed = |(rate, at): (f64, Instant)| rate / (now - at).div_duration_f64(MEMORY).exp();
        self.0.map_or(0.0, decayed)
    }
}
