//! Whether a set's primary has stopped answering, which we find out well before the driver does.

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::Duration,
};

use parking_lot::Mutex;
use tokio::time::Instant;

/// A `hello` needs no lock and no disk.
pub(super) const SILENT_AFTER: Duration = Duration::from_millis(750);
/// By then the driver knows too.
const HOLDS_FOR: Duration = Duration::from_secs(20);

#[derive(Default)]
pub(super) struct Silence {
    is_set: AtomicBool,
    noticed: Mutex<Option<Instant>>,
}

impl Silence {
    pub(super) fn set(&self, is_silent: bool) {
        *self.noticed.lock() = is_silent.then(Instant::now);
        self.is_set.store(is_silent, Relaxed);
    }

    #[inline]
    pub(super) fn holds(&self) -> bool {
        self.is_set.load(Relaxed)
            && self
                .noticed
                .lock()
                .is_some_and(|at| at.elapsed() < HOLDS_FOR)
    }
}
