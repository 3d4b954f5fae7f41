//! A node's limit on calls in flight, and the queue in front of it.

use std::{
    sync::atomic::{AtomicUsize, Ordering},
    time::Duration,
};

use shardis_core::{
    Load,
    time::{Human, after},
};
use tokio::{
    sync::Semaphore,
    time::{Instant, timeout_at},
};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Limits {
    pub(crate) in_flight: usize,
    pub(crate) queued: usize,
    pub(crate) queue_timeout: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            in_flight: 1024,
            queued: 4096,
            queue_timeout: Duration::MAX,
        }
    }
}

/// Why a call got no slot, in words.
pub(crate) enum Shed {
    Full(String),
    Expired(String),
}

pub(crate) struct Gate {
    slots: Semaphore,
    queued: AtomicUsize,
    limits: Limits,
}

impl Gate {
    /// No wider than the backend's own pool: a wait in there would look like a slow node.
    pub(crate) fn new(mut limits: Limits, capacity: Option<usize>) -> Self {
        let widest = capacity.unwrap_or(usize::MAX);
        limits.in_flight = limits
            .in_flight
            .min(widest.clamp(1, Semaphore::MAX_PERMITS));
        Self {
            slots: Semaphore::new(limits.in_flight),
            queued: AtomicUsize::new(0),
            limits,
        }
    }

    /// Takes a slot if one is free. Whoever gets one must [`leave`](Self::leave).
    #[inline]
    pub(crate) fn try_enter(&self) -> bool {
        self.slots.try_acquire().map(|slot| slot.forget()).is_ok()
    }

    /// Waits in turn for a slot, or says what was full.
    pub(crate) async fn enter(&self) -> Result<(), Shed> {
        let Limits {
            in_flight,
            queued,
            queue_timeout,
        } = self.limits;
        let ahead = self.queued.fetch_add(1, Ordering::Relaxed);
        let _place = Place(&self.queued);
        if ahead >= queued {
            return Err(Shed::Full(format!(
                "{in_flight} calls in flight and {queued} queued"
            )));
        }
        match timeout_at(after(Instant::now(), queue_timeout), self.slots.acquire()).await {
            Ok(Ok(slot)) => {
                slot.forget();
                Ok(())
            }
            _ => Err(Shed::Expired(format!(
                "queued for {} behind {in_flight} calls in flight",
                Human(queue_timeout)
            ))),
        }
    }

    pub(crate) fn has_room(&self) -> bool {
        self.slots.available_permits() > 0
    }

    pub(crate) fn load(&self) -> Load {
        let (limit, free) = (self.limits.in_flight, self.slots.available_permits());
        Load::new(
            limit.saturating_sub(free),
            self.queued.load(Ordering::Relaxed),
            limit,
        )
    }

    #[inline]
    pub(crate) fn leave(&self) {
        self.slots.add_permits(1);
    }
}

struct Place<'a>(&'a AtomicUsize);

impl Drop for Place<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Ordering::Relaxed);
    }
}
