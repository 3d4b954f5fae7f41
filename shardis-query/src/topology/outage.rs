//! A shard's lack of a primary, and the calls that wait for one.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use parking_lot::Mutex;
use tokio::time::Instant;

/// Only a shard of a cluster with a failover window has one.
#[derive(Default)]
pub(crate) struct Outage {
    is_on: AtomicBool,
    times: Mutex<Option<Times>>,
    pub(crate) waiting: AtomicUsize,
    /// Fair, so that calls go on in the order in which they came. Only its holder watches the shard.
    pub(crate) turn: tokio::sync::Mutex<()>,
}

struct Times {
    began: Instant,
    noticed: Instant,
    /// When a call last reached for a primary and failed, and that one's place.
    missed: Option<(Instant, usize)>,
}

impl Outage {
    /// Notes that a call has found no primary, and gives when the outage began. `led` is when a probe
    /// last found a sound one, and `ejected` since when the present one is out.
    pub(crate) fn note(
        &self,
        tried: Option<usize>,
        led: Option<Instant>,
        ejected: Option<Instant>,
    ) -> Instant {
        let (now, mut times) = (Instant::now(), self.times.lock());
        times.take_if(|times| led > Some(times.noticed));
        let times = times.get_or_insert(Times {
            began: ejected.filter(|at| Some(*at) >= led).unwrap_or(now),
            noticed: now,
            missed: None,
        });
        times.missed = tried.map(|index| (now, index)).or(times.missed);
        self.is_on.store(true, Relaxed);
        times.began
    }

    pub(crate) fn missed(&self, index: usize) -> Option<Instant> {
        let (at, tried) = self.times.lock().as_ref()?.missed?;
        (tried == index).then_some(at)
    }

    /// After a call that the primary has served.
    #[inline]
    pub(crate) fn end(&self) {
        if self.is_on.load(Relaxed) {
            let mut times = self.times.lock();
            self.is_on.store(false, Relaxed);
            *times = None;
        }
    }
}
