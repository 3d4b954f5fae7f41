//! The checks of returned connections that are under way.

use std::{
    collections::BTreeSet,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use tokio::sync::watch;

#[derive(Default)]
pub(super) struct Checks {
    begun: AtomicU64,
    running: watch::Sender<BTreeSet<u64>>,
}

/// A check runs until this is dropped.
pub(super) struct Check(watch::Sender<BTreeSet<u64>>, u64);

impl Checks {
    pub(super) fn begin(&self) -> Check {
        let number = self.begun.fetch_add(1, Relaxed);
        self.running
            .send_modify(|running| _ = running.insert(number));
        Check(self.running.clone(), number)
    }

    /// Waits for the checks that have begun by now.
    #[cfg(feature = "postgres")]
    pub(super) async fn ended(&self) {
        let (begun, mut running) = (self.begun.load(Relaxed), self.running.subscribe());
        let only_later = |running: &BTreeSet<u64>| running.first().is_none_or(|it| *it >= begun);
        // It fails only without a sender, and this is one.
        let _ = running.wait_for(only_later).await;
    }
}

impl Drop for Check {
    fn drop(&mut self) {
        self.0.send_modify(|running| _ = running.remove(&self.1));
    }
}
