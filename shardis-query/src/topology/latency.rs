//! How long a node's recent reads took.

use std::{
    sync::{
        OnceLock,
        atomic::{AtomicU32, AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

const KEPT: usize = 256;
/// The percentile is worked out anew after this many reads.
const BATCH: usize = 32;

/// All in microseconds. Threads may overwrite each other's updates, which only loses a sample.
#[derive(Default)]
pub(crate) struct Latency {
    mean: AtomicU32,
    p95: AtomicU32,
    count: AtomicUsize,
    /// Allocated at the first sample, which a shard with one node never takes.
    samples: OnceLock<Box<[AtomicU32; KEPT]>>,
}

impl Latency {
    /// A moving mean; none before the first read.
    pub(crate) fn mean(&self) -> Option<Duration> {
        let known = self.count.load(Relaxed) > 0;
        known.then(|| Duration::from_micros(self.mean.load(Relaxed).into()))
    }

    pub(crate) fn p95(&self) -> Option<Duration> {
        let known = self.count.load(Relaxed) >= BATCH;
        known.then(|| Duration::from_micros(self.p95.load(Relaxed).into()))
    }

    pub(crate) fn record(&self, took: Duration) {
        self.add(took, u32::MAX);
    }

    /// Records a read that was cancelled after this long. It cannot raise the percentile: a hedge's
    /// loser always lasts a little longer than that, and would push it up without end.
    pub(crate) fn record_cut_short(&self, took: Duration) {
        self.add(
            took,
            self.p95().map_or(u32::MAX, |p95| p95.as_micros() as u32),
        );
    }

    fn add(&self, took: Duration, largest_sample: u32) {
        let micros = u32::try_from(took.as_micros()).unwrap_or(u32::MAX);
        let count = self.count.fetch_add(1, Relaxed);
        let mean = if count == 0 {
            micros
        } else {
            self.mean.load(Relaxed)
        };
        self.mean.store(
            ((u64::from(mean) * 7 + u64::from(micros)) / 8) as u32,
            Relaxed,
        );

        let samples = self
            .samples
            .get_or_init(|| Box::new([const { AtomicU32::new(0) }; KEPT]));
        samples[count % KEPT].store(micros.min(largest_sample), Relaxed);
        if count % BATCH == BATCH - 1 {
            let mut all = samples.each_ref().map(|sample| sample.load(Relaxed));
            let taken = &mut all[..=count.min(KEPT - 1)];
            let rank = (taken.len() * 95).div_ceil(100) - 1;
            self.p95.store(*taken.select_nth_unstable(rank).1, Relaxed);
        }
    }
}
