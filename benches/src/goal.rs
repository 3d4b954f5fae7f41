//! Measured ratios that have a goal, and this run's record of them.

use std::sync::Mutex;

/// Global, so that no benchmark has to carry its ratios back to `main` for the chart.
static RECORDED: Mutex<Vec<Ratio>> = Mutex::new(Vec::new());

/// How shardis did at some work, as a multiple of a peer. More is better.
pub(crate) struct Ratio {
    pub(crate) work: String,
    pub(crate) peer: String,
    pub(crate) value: f64,
    /// The least value that will do.
    pub(crate) goal: f64,
}

impl Ratio {
    pub(crate) fn is_met(&self) -> bool {
        self.value >= self.goal
    }

    pub(crate) fn verdict(&self) -> &'static str {
        if self.is_met() { "meets" } else { "misses" }
    }

    pub(crate) fn record(self) {
        RECORDED.lock().expect("no panic").push(self);
    }
}

/// The ratios so far, in the order in which they were measured.
pub(crate) fn take_recorded() -> Vec<Ratio> {
    std::mem::take(&mut RECORDED.lock().expect("no panic"))
}
