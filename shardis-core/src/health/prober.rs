//! When one node is probed: at its judge's time or on request, and never twice at once.

use std::{
    panic::AssertUnwindSafe,
    sync::atomic::{AtomicU64, Ordering},
    time::Duration,
};

use futures::FutureExt;
use parking_lot::Mutex;
use tokio::{
    sync::{Notify, watch},
    time::{Instant, sleep_until, timeout_at},
};

use crate::{
    HealthOptions, HealthProbe, ProbeOutcome,
    time::{Human, after},
};

#[derive(Default)]
pub(super) struct Schedule {
    due: Mutex<Option<Instant>>,
    /// How many probes were requested; each request takes the next number.
    requested: AtomicU64,
    /// The highest request that a finished probe has served.
    served: watch::Sender<u64>,
    changed: Notify,
}

impl Schedule {
    pub(super) fn plan(&self, due: Option<Instant>) {
        if std::mem::replace(&mut *self.due.lock(), due) != due {
            self.changed.notify_one();
        }
    }

    /// Asks for a probe that starts after this call. The future ends when that probe has.
    pub(super) fn request(&self) -> impl Future<Output = ()> + use<> {
        let number = self.requested.fetch_add(1, Ordering::AcqRel) + 1;
        self.changed.notify_one();
        let mut served = self.served.subscribe();
        async move {
            // An error says that the node is gone, and then no probe is to come.
            let _ = served.wait_for(|served| *served >= number).await;
        }
    }

    /// Waits until a probe should start, and returns what to pass to `finished` after it.
    pub(super) async fn next(&self) -> u64 {
        loop {
            let requested = self.requested.load(Ordering::Acquire);
            let due = *self.due.lock();
            if requested > *self.served.borrow() || due.is_some_and(|due| due <= Instant::now()) {
                return requested;
            }
            match due {
                Some(due) => drop(timeout_at(due, self.changed.notified()).await),
                None => self.changed.notified().await,
            }
        }
    }

    pub(super) async fn finished(&self, requested: u64) {
        self.served.send_replace(requested);
        // A judge that keeps asking for a time in the past must not spin the runtime.
        let now = Instant::now();
        if self.due.lock().is_some_and(|due| due <= now) {
            sleep_until(after(now, Duration::from_millis(1))).await;
        }
    }
}

/// Runs a probe, turning a hang or a panic into a failure, and too much lag into an impairment.
pub(super) async fn run(probe: &dyn HealthProbe, options: &HealthOptions) -> ProbeOutcome {
    let limit = options.probe_timeout;
    let guarded = AssertUnwindSafe(async { probe.probe().await }).catch_unwind();
    match timeout_at(after(Instant::now(), limit), guarded).await {
        Ok(Ok(outcome)) => match outcome.lag().filter(|lag| *lag > options.lag_limit) {
            Some(lag) => {
                let (lag, limit) = (Human(lag), Human(options.lag_limit));
                outcome.or_degraded(format!("lagging by {lag}, over the limit of {limit}"))
            }
            None => outcome,
        },
        Ok(Err(_)) => ProbeOutcome::unhealthy("the probe panicked"),
        Err(_) => ProbeOutcome::unhealthy(format!("the probe timed out after {}", Human(limit))),
    }
}
