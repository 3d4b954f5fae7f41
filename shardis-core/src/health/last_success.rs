//! When a node last answered, kept with no lock and few writes.

use std::{
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::{Duration, SystemTime},
};

use tokio::time::Instant;

use super::history::Clock;

/// Each field is written at most once a millisecond, so that busy threads share the cache line in
/// peace.
#[derive(Default)]
pub(super) struct LastSuccess {
    /// Milliseconds from the clock's start, with 0 kept for "never".
    stamp: AtomicU64,
    tick: AtomicU64,
}

impl LastSuccess {
    /// Whether a success has been noted in this tick of the system's coarse clock; if not, the
    /// caller must note one. The exact clock would cost several times all the rest of a success.
    #[inline]
    pub(super) fn is_of_this_tick(&self) -> bool {
        let tick = coarsetime::Instant::now_without_cache_update().as_ticks();
        self.tick.load(Relaxed) == tick || self.tick.swap(tick, Relaxed) == tick
    }

    #[inline]
    pub(super) fn note(&self, clock: &Clock, now: Instant) {
        let since = now.saturating_duration_since(clock.start);
        let stamp = since.as_secs() * 1000 + u64::from(since.subsec_millis()) + 1;
        if self.stamp.load(Relaxed) < stamp {
            self.stamp.store(stamp, Relaxed);
        }
    }

    pub(super) fn read(&self, clock: &Clock) -> Option<SystemTime> {
        let since = Duration::from_millis(self.stamp.load(Relaxed).checked_sub(1)?);
        Some(clock.wall(clock.start + since))
    }
}
