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
    HealthOptions, HealthProbe, ProbeOutcome, ProbeStatus, client,
    time::{Human, after},
};

/// How often a probe is run again because the runtime stalled while it ran.
const RERUNS: u32 = 2;
/// The wait after a probe that could not be made for want of a socket.
const RESPITE: Duration = Duration::from_millis(500);

#[derive(Default)]
pub(super) struct Schedule {
    due: Mutex<Option<Instant>>,
    /// When the latest probe began, and whether it is still running.
    latest: Mutex<Option<(Instant, bool)>>,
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

    /// Whether no probe is asked for, is running, or began within `gap`.
    pub(super) fn is_idle(&self, gap: Duration) -> bool {
        let is_past = |(began, running): (Instant, bool)| !running && began.elapsed() >= gap;
        self.latest.lock().is_none_or(is_past)
            && self.requested.load(Ordering::Acquire) <= *self.served.borrow()
    }

    /// Whether the probe for which `next` gave this was asked for, and not merely due.
    pub(super) fn is_unserved(&self, requested: u64) -> bool {
        requested > *self.served.borrow()
    }

    /// Waits until a probe should start, and returns what to pass to `finished` after it.
    pub(super) async fn next(&self) -> u64 {
        loop {
            let requested = self.requested.load(Ordering::Acquire);
            let due = *self.due.lock();
            if requested > *self.served.borrow() || due.is_some_and(|due| due <= Instant::now()) {
                *self.latest.lock() = Some((Instant::now(), true));
                return requested;
            }
            match due {
                Some(due) => drop(timeout_at(due, self.changed.notified()).await),
                None => self.changed.notified().await,
            }
        }
    }

    /// `counted` if the probe told anything of the node.
    pub(super) async fn finished(&self, requested: u64, counted: bool) {
        if let Some((_, running)) = &mut *self.latest.lock() {
            *running = false;
        }
        self.served.send_replace(requested);
        // A judge that keeps asking for a time in the past must not spin the runtime.
        let now = Instant::now();
        if self.due.lock().is_some_and(|due| due <= now) {
            let pause = if counted {
                Duration::from_millis(1)
            } else {
                RESPITE
            };
            sleep_until(after(now, pause)).await;
        }
    }
}

/// Runs a probe, and gives its outcome with the time at which it began; or nothing, if it failed
/// in a process that has no sockets left.
pub(super) async fn run(
    probe: &dyn HealthProbe,
    options: &HealthOptions,
) -> Option<(ProbeOutcome, Instant)> {
    let mut reruns = 0..RERUNS;
    loop {
        let started = Instant::now();
        let (outcome, stalled) = run_once(probe, options).await;
        // A stall makes a probe slow, and trips the driver's own timeouts.
        if stalled && outcome.status() != ProbeStatus::Healthy && reruns.next().is_some() {
            continue;
        }
        let counts = outcome.status().passed() || !client::lacks_descriptors();
        return counts.then_some((outcome, started));
    }
}

/// Turns a hang or a panic into a failure, and too much lag into an impairment. Also says whether
/// the runtime stalled meanwhile.
async fn run_once(probe: &dyn HealthProbe, options: &HealthOptions) -> (ProbeOutcome, bool) {
    let limit = options.probe_timeout;
    let guarded = AssertUnwindSafe(async { probe.probe().await }).catch_unwind();
    let waited = client::wait(limit, guarded).await;
    let outcome = match waited.output {
        Some(Ok(outcome)) => limit_lag(outcome, options),
        Some(Err(_)) => ProbeOutcome::unhealthy("the probe panicked"),
        None => ProbeOutcome::unhealthy(format!("the probe timed out after {}", Human(limit))),
    };
    (outcome, waited.stalled)
}

pub(super) fn limit_lag(outcome: ProbeOutcome, options: &HealthOptions) -> ProbeOutcome {
    let Some(lag) = outcome.lag().filter(|lag| *lag > options.lag_limit) else {
        return outcome;
    };
    let (lag, limit) = (Human(lag), Human(options.lag_limit));
    outcome.or_degraded(format!("lagging by {lag}, over the limit of {limit}"))
}
