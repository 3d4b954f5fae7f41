//! What a schedule met: counts always, and each event in order if asked.

use std::{
    collections::BTreeMap,
    fmt,
    sync::{Mutex, OnceLock},
};

use tokio::time::Instant;

#[derive(Default)]
pub(super) struct Journal {
    counts: Mutex<BTreeMap<&'static str, u64>>,
    /// Off unless it will be read, since formatting is much of the cost of a schedule.
    trace: Option<Mutex<Vec<String>>>,
    start: OnceLock<Instant>,
}

impl Journal {
    pub(super) fn new(traced: bool) -> Self {
        Self {
            trace: traced.then(Mutex::default),
            ..Self::default()
        }
    }

    pub(super) fn count(&self, what: &'static str) {
        *self.counts.lock().unwrap().entry(what).or_default() += 1;
    }

    pub(super) fn note(&self, event: fmt::Arguments<'_>) {
        if let Some(trace) = &self.trace {
            let at = self.start.get_or_init(Instant::now).elapsed().as_millis();
            trace.lock().unwrap().push(format!("{at:>6} ms  {event}"));
        }
    }

    pub(super) fn counts(&self) -> BTreeMap<&'static str, u64> {
        self.counts.lock().unwrap().clone()
    }

    pub(super) fn trace(&self) -> Vec<String> {
        let copy = |trace: &Mutex<Vec<String>>| trace.lock().unwrap().clone();
        self.trace.as_ref().map(copy).unwrap_or_default()
    }
}
