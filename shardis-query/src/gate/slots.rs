//! Taking a node's slots, waiting for them, and giving them back.

use std::{
    sync::atomic::{AtomicBool, AtomicU32, AtomicUsize, Ordering::Relaxed},
    time::Duration,
};

use parking_lot::Mutex;
use shardis_core::{
    Load,
    time::{Human, after},
};
use tokio::{
    sync::Semaphore,
    task::coop::unconstrained,
    time::{Instant, timeout_at},
};

use super::{
    backlog::{Backlog, Time},
    throttle::Throttle,
    usual::Usual,
};

/// A timeout adds this much to a count from which an answer takes one, so that it climbs once a
/// fifth of the calls time out.
const TIMEOUT_WEIGHT: u32 = 4;
const TOO_MANY_TIMEOUTS: u32 = 8 * TIMEOUT_WEIGHT;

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
    /// Before it had waited.
    Full(String),
    Expired(String),
}

pub(crate) struct Gate {
    slots: Semaphore,
    queued: AtomicUsize,
    limits: Limits,
    /// How many permits there are: `limits.in_flight`, less those that a throttle holds back.
    permits: AtomicUsize,
    usual: Usual,
    timeouts: AtomicU32,
    /// Whether `strain` holds anything, so that calls on a node with room take no lock.
    is_strained: AtomicBool,
    strain: Mutex<Option<Box<Strain>>>,
}

/// What is known of the present spell of too many calls. It ends with the spell.
struct Strain {
    backlog: Backlog,
    throttle: Option<Throttle>,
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
            permits: AtomicUsize::new(limits.in_flight),
            usual: Usual::default(),
            timeouts: AtomicU32::new(0),
            is_strained: AtomicBool::new(false),
            strain: Mutex::new(None),
        }
    }

    /// Takes a slot if one is free. Whoever gets one must [`leave`](Self::leave).
    #[inline]
    pub(crate) fn try_enter(&self) -> bool {
        self.slots.try_acquire().map(|slot| slot.forget()).is_ok()
    }

    #[inline]
    pub(crate) fn has_room(&self) -> bool {
        self.slots.available_permits() > 0
    }

    /// Why a call that finds no room should not wait for any, if that is so.
    pub(crate) fn refusal(&self, time: Time) -> Option<String> {
        self.refuse(self.queued.load(Relaxed), time)
    }

    fn refuse(&self, ahead: usize, time: Time) -> Option<String> {
        let in_flight = self.permits.load(Relaxed);
        if ahead >= self.limits.queued {
            self.if_strained(|backlog| backlog.found_full(time));
            return Some(format!("{in_flight} calls in flight and {ahead} queued"));
        }
        let wait = self.if_strained(|backlog| backlog.refuse(ahead, time))??;
        let (wait, left) = (Human(wait), Human(time.left));
        Some(format!(
            "{in_flight} calls in flight and {ahead} queued: a wait of {wait}, with {left} left"
        ))
    }

    /// Waits in turn for a slot, and keeps it if the call still has the time to use it.
    pub(crate) async fn enter(&self, time: impl Fn() -> Time) -> Result<(), Shed> {
        let (ahead, came) = (self.queued.fetch_add(1, Relaxed), time());
        let _place = Place(self);
        if let Some(cause) = self.refuse(ahead, came) {
            return Err(Shed::Full(cause));
        }
        let in_burst = self.strained(came.now, |strain| strain.backlog.join(ahead, came));
        let until = after(came.now, self.limits.queue_timeout);
        // Unconstrained, so that the first poll is sure to take a place in line.
        let slot = timeout_at(until, unconstrained(self.slots.acquire())).await;
        let time = time();
        let queued = || {
            let (waited, in_flight) = (Human(time.now - came.now), self.permits.load(Relaxed));
            format!("queued for {waited} behind {in_flight} calls in flight")
        };
        let Ok(Ok(slot)) = slot else {
            return Err(Shed::Expired(queued()));
        };
        if self.if_strained(|backlog| backlog.start(in_burst, time)) == Some(false) {
            let (queued, left) = (queued(), Human(time.left));
            return Err(Shed::Expired(format!(
                "{queued}; {left} is too little to finish"
            )));
        }
        slot.forget();
        Ok(())
    }

    #[inline]
    pub(crate) fn leave(&self) {
        if self.is_strained.load(Relaxed) {
            self.ease(1);
        } else {
            self.slots.add_permits(1);
        }
    }

    /// Gives back `freed` slots, unless a throttle holds them back, and ends a spell that is over.
    fn ease(&self, freed: usize) {
        let mut strain = self.strain.lock();
        let permits = self.permits.load(Relaxed);
        let busy = permits.saturating_sub(self.slots.available_permits() + freed);
        if let Some(Strain { backlog, throttle }) = strain.as_deref_mut() {
            throttle.take_if(|throttle| throttle.limit >= self.limits.in_flight);
            backlog.slots = throttle
                .as_ref()
                .map_or(self.limits.in_flight, |it| it.limit);
            if self.queued.load(Relaxed) == 0 {
                backlog.calm += freed;
                if busy == 0 || (throttle.is_none() && backlog.calm / 4 > backlog.slots) {
                    *strain = None;
                    self.is_strained.store(false, Relaxed);
                }
            }
        }
        let wanted = strain
            .as_ref()
            .map_or(self.limits.in_flight, |it| it.backlog.slots);
        let excess = permits.saturating_sub(wanted);
        let kept = excess.min(freed);
        let held_back = kept + self.slots.forget_permits(excess - kept);
        let released = wanted.saturating_sub(permits);
        self.permits.store(permits - held_back + released, Relaxed);
        drop(strain);
        self.slots.add_permits(freed - kept + released);
    }

    /// A call that got its slot at `began` has been answered.
    #[inline]
    pub(crate) fn answered(&self, began: Instant, now: Instant) {
        let took = now - began;
        self.usual.record(took);
        if let Some(fewer) = self.timeouts.load(Relaxed).checked_sub(1) {
            self.timeouts.store(fewer, Relaxed);
        }
        if self.is_strained.load(Relaxed) {
            self.answered_under_strain(began, took);
        }
    }

    fn answered_under_strain(&self, began: Instant, took: Duration) {
        if let Some(Strain { backlog, throttle }) = self.strain.lock().as_deref_mut() {
            match throttle {
                // It was slowed by a crowd that is gone.
                Some(throttle) if began < throttle.since => return,
                Some(throttle) => throttle.answered(took),
                None => {}
            }
            backlog.answered(took);
            if let Some(best) = throttle.as_ref().and_then(|throttle| throttle.best) {
                self.usual.set_best(best);
            }
        }
    }

    /// A call ran out of time while it waited.
    pub(crate) fn expired(&self, time: Time) {
        self.if_strained(|backlog| backlog.expired(None, time));
    }

    /// A call that got its slot at `began` has run out of time.
    pub(crate) fn timed_out(&self, began: Instant, time: Time) {
        self.if_strained(|backlog| backlog.expired(Some(time.now - began), time));
        let timeouts = self.timeouts.load(Relaxed) + TIMEOUT_WEIGHT;
        self.timeouts
            .store(timeouts.min(TOO_MANY_TIMEOUTS), Relaxed);
        let crowded = |(best, usual)| Throttle::is_needed(best, usual, time.timeout);
        if timeouts >= TOO_MANY_TIMEOUTS && self.usual.best().zip(self.usual()).is_some_and(crowded)
        {
            self.timeouts.store(0, Relaxed);
            let in_flight = self.load().in_flight();
            self.strained(time.now, |strain| {
                if strain.throttle.as_ref().is_none_or(|it| it.since <= began) {
                    let throttle = Throttle::new(in_flight, time.timeout, time.now);
                    strain.backlog = Backlog::new(throttle.limit, time.now);
                    strain.backlog.found_full(time);
                    strain.throttle = Some(throttle);
                }
            });
            self.ease(0);
        }
    }

    /// A call that had waited for its slot was dropped before its deadline.
    pub(crate) fn dropped(&self, time: Time) {
        self.if_strained(|backlog| backlog.dropped(time));
    }

    /// How long the node's latest answers took.
    pub(crate) fn usual(&self) -> Option<Duration> {
        self.usual.median()
    }

    pub(crate) fn load(&self) -> Load {
        let (permits, free) = (self.permits.load(Relaxed), self.slots.available_permits());
        let limit = self.if_strained(|backlog| backlog.slots);
        Load::new(
            permits.saturating_sub(free),
            self.queued.load(Relaxed),
            limit.unwrap_or(self.limits.in_flight),
        )
    }

    fn if_strained<T>(&self, act: impl FnOnce(&mut Backlog) -> T) -> Option<T> {
        if !self.is_strained.load(Relaxed) {
            return None;
        }
        let mut strain = self.strain.lock();
        strain.as_mut().map(|strain| act(&mut strain.backlog))
    }

    fn strained<T>(&self, now: Instant, act: impl FnOnce(&mut Strain) -> T) -> T {
        let mut strain = self.strain.lock();
        self.is_strained.store(true, Relaxed);
        act(strain.get_or_insert_with(|| {
            let (backlog, throttle) = (Backlog::new(self.limits.in_flight, now), None);
            Box::new(Strain { backlog, throttle })
        }))
    }
}

/// A call's place in the queue.
struct Place<'a>(&'a Gate);

impl Drop for Place<'_> {
    fn drop(&mut self) {
        // The last to go may be one that never got a slot.
        if self.0.queued.fetch_sub(1, Relaxed) == 1 && self.0.has_room() {
            self.0.ease(0);
        }
    }
}
