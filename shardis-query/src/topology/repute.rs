//! Whether a node's recent reads have failed, so that the next should rather go to another.
//!
//! Health does not cover this. It is slow on purpose, and it does not count a deadlock or a full
//! server; yet a node that fails at once is never busy, and would draw every read.

use std::{
    sync::atomic::{AtomicU32, Ordering::Relaxed},
    time::Duration,
};

use parking_lot::Mutex;
use tokio::time::Instant;

/// An answer takes one from the score, so it climbs once a fifth of the reads fail.
const MISS: u32 = 4;
const SHUNNED: u32 = 3 * MISS;
const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(crate) struct Repute {
    score: AtomicU32,
    /// When a shunned node was last given a read, and the pause before its next.
    tried: Mutex<Option<(Instant, Duration)>>,
}

impl Repute {
    pub(crate) fn is_shunned(&self) -> bool {
        self.score.load(Relaxed) >= SHUNNED
    }

    /// Whether a shunned node is due one read, to see if it has mended.
    pub(crate) fn is_due(&self) -> bool {
        self.tried
            .lock()
            .is_none_or(|(at, pause)| at.elapsed() >= pause)
    }

    /// That read is being made.
    pub(crate) fn retried(&self) {
        let mut tried = self.tried.lock();
        let pause = tried.map_or(FIRST_PAUSE, |(_, pause)| pause * 2);
        *tried = Some((Instant::now(), pause.min(LONGEST_PAUSE)));
    }

    pub(crate) fn answered(&self) {
        if let Some(less) = self.score.load(Relaxed).checked_sub(1) {
            self.score.store(less, Relaxed);
        }
    }

    pub(crate) fn missed(&self) {
        let raise = |score| Some(SHUNNED.min(score + MISS));
        let before = self.score.fetch_update(Relaxed, Relaxed, raise);
        if before.is_ok_and(|before| (SHUNNED - MISS..SHUNNED).contains(&before)) {
            *self.tried.lock() = Some((Instant::now(), FIRST_PAUSE));
        }
    }
}
