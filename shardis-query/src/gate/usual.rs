//! How long a node usually takes to answer.

use std::{
    sync::atomic::{AtomicU32, AtomicUsize, Ordering::Relaxed},
    time::Duration,
};

pub(super) const KEPT: usize = 8;

/// The times of the latest answers, in microseconds. Threads may overwrite each other's updates,
/// which only loses a sample.
#[derive(Default)]
pub(super) struct Usual {
    samples: [AtomicU32; KEPT],
    count: AtomicUsize,
    /// The lowest that a median has been, plus one.
    best: AtomicU32,
}

impl Usual {
    #[inline]
    pub(super) fn record(&self, took: Duration) {
        let count = self.count.load(Relaxed);
        self.count.store(count.wrapping_add(1), Relaxed);
        let micros = took.as_secs().min(4000) as u32 * 1_000_000 + took.subsec_micros();
        self.samples[count % KEPT].store(micros, Relaxed);
        // Seldom, since every call comes this way.
        if count == KEPT - 1 || count % 256 == 255 {
            let median = self.median().unwrap_or_default();
            self.set_best(self.best().map_or(median, |best| best.min(median)));
        }
    }

    /// Not a mean, which one long report would raise above most deadlines.
    pub(super) fn median(&self) -> Option<Duration> {
        let mut all = self.samples.each_ref().map(|sample| sample.load(Relaxed));
        let taken = &mut all[..self.count.load(Relaxed).min(KEPT)];
        taken.sort_unstable();
        let middle = taken.get(taken.len() / 2)?;
        Some(Duration::from_micros((*middle).into()))
    }

    /// The quickest of the latest answers, if there have been enough.
    pub(super) fn least(&self) -> Option<Duration> {
        let least = self.samples.iter().map(|sample| sample.load(Relaxed)).min();
        let least = least.filter(|_| self.count.load(Relaxed) >= KEPT)?;
        Some(Duration::from_micros(least.into()))
    }

    /// What it takes when it is not crowded.
    pub(super) fn best(&self) -> Option<Duration> {
        let micros = self.best.load(Relaxed).checked_sub(1)?;
        Some(Duration::from_micros(micros.into()))
    }

    pub(super) fn set_best(&self, best: Duration) {
        let micros = u32::try_from(best.as_micros() + 1).unwrap_or(u32::MAX);
        self.best.store(micros, Relaxed);
    }
}
