//! The search for the keys that made a batch fail, and when to give it up.

use std::{
    collections::HashMap,
    hash::Hash,
    sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed},
};

use tokio::time::Instant;

/// So many keys have failed alone before the error is taken to be every key's.
const ENOUGH_ALONE: u32 = 3;

/// Shared by the parts of one batch.
pub(super) struct Search {
    /// Until then it goes on even if nothing succeeds.
    cheap_until: Instant,
    has_succeeded: AtomicBool,
    failed_alone: AtomicU32,
}

impl Search {
    pub(super) fn new(cheap_until: Instant) -> Self {
        Self {
            cheap_until,
            has_succeeded: AtomicBool::new(false),
            failed_alone: AtomicU32::new(0),
        }
    }

    /// One part needs no more halving.
    pub(super) fn ended(&self, is_answered: bool) {
        self.has_succeeded.fetch_or(is_answered, Relaxed);
        self.failed_alone.fetch_add((!is_answered).into(), Relaxed);
    }

    /// As when a table is locked, and every query takes long to fail.
    pub(super) fn is_hopeless(&self) -> bool {
        !self.has_succeeded.load(Relaxed)
            && self.failed_alone.load(Relaxed) >= ENOUGH_ALONE
            && Instant::now() >= self.cheap_until
    }
}

/// For each of these, whether it is among the first half of the distinct keys.
pub(super) fn halves<K: Hash + Eq>(keys: &[K]) -> Vec<bool> {
    let mut numbers = HashMap::new();
    let numbered = Vec::from_iter(keys.iter().map(|key| {
        let next = numbers.len();
        *numbers.entry(key).or_insert(next)
    }));
    let half = numbers.len() / 2;
    numbered.iter().map(|number| *number < half).collect()
}
