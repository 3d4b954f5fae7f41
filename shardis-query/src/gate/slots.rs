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
    usual::{KEPT, Usual},
};

/// By how many timeouts must outnumber answers before a throttle is tried.
const TOO_MANY_TIMEOUTS: u32 = 8;
/// For how many timeouts none is tried again after one that did not help.
const RESPITE: u32 = 60;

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
    unthrottled_until: Mutex<Option<Instant>>,
    /// How many calls have been given up since the last answer.
    silences: AtomicU32,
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
            unthrottled_until: Mutex::new(None),
            silences: AtomicU32::new(0),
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
        let in_burst = self.strained(came.now, |strain| {
            if ahead == 0 && strain.throttle.is_none() && strain.backlog.has_lapsed(came) {
                strain.backlog = self.new_backlog(came.now);
            }
            strain.backlog.join(ahead, came)
        });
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
                let is_over = match throttle {
                    // Timeouts empty the slots too, while the server is as busy as ever.
                    Some(throttle) => busy == 0 && throttle.best.is_some(),
                    None => busy == 0 || backlog.calm / 4 > backlog.slots,
                };
                if is_over {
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
            self.silences.store(0, Relaxed);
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
                Some(throttle) => throttle.answered(took, self.queued.load(Relaxed) > 0),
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
        self.given_up(began, time, time.timeout);
    }

    /// A call that got its slot at `began` was dropped before its deadline.
    pub(crate) fn dropped(&self, began: Instant, has_queued: bool, time: Time) {
        if has_queued {
            self.if_strained(|backlog| backlog.dropped(time));
        }
        // After this long it was given up, and not cancelled for another shard's sake.
        let (ran, age) = (time.now - began, time.timeout.saturating_sub(time.left));
        let known = self.usual.best().zip(self.usual.median());
        if ran > age / 2 && known.is_some_and(|(best, usual)| ran > best * 2 && ran >= usual) {
            self.given_up(began, time, age);
        }
    }

    /// A caller would wait no longer than `patience`. If few do, this tries a lower limit.
    fn given_up(&self, began: Instant, time: Time, patience: Duration) {
        let timeouts = TOO_MANY_TIMEOUTS.min(self.timeouts.load(Relaxed) + 1);
        self.timeouts.store(timeouts, Relaxed);
        let silences = self.silences.load(Relaxed).saturating_add(1);
        self.silences.store(silences, Relaxed);
        let (in_flight, usual) = (self.load().in_flight(), self.usual.median());
        let mut respite = self.unthrottled_until.lock();
        let is_due = timeouts == TOO_MANY_TIMEOUTS
            && respite.is_none_or(|until| time.now >= until)
            && usual.is_some_and(|usual| Throttle::is_worth_trying(in_flight, usual, patience));
        if !is_due && !self.is_strained.load(Relaxed) {
            return;
        }
        self.strained(time.now, |strain| match &mut strain.throttle {
            Some(throttle) if began < throttle.since => {}
            Some(throttle) if !is_due || in_flight <= 2 * KEPT => {
                let is_useless = throttle.is_useless_after(time.now - began);
                if strain.throttle.take_if(|_| is_useless).is_some() {
                    *respite = Some(after(time.now, patience.saturating_mul(RESPITE)));
                    strain.backlog = self.new_backlog(time.now);
                }
            }
            _ if is_due => {
                let throttle = Throttle::new(in_flight, patience, time.now);
                strain.backlog = Backlog::new(throttle.limit, None, time.now);
                if patience < time.timeout {
                    strain.backlog.expect_patience(patience, time);
                }
                strain.backlog.found_full(time);
                strain.throttle = Some(throttle);
            }
            _ => {}
        });
        drop(respite);
        self.ease(0);
    }

    /// Whether a call that got its slot at `began` was one of a crowd that has since been cut down.
    pub(crate) fn was_crowded(&self, began: Instant) -> bool {
        let strain = self.strain.lock();
        let throttle = strain.as_ref().and_then(|strain| strain.throttle.as_ref());
        throttle.is_some_and(|throttle| began < throttle.since)
    }

    /// With less time than this, a call that gets no answer says nothing against the node.
    pub(crate) fn fair_time(&self) -> Option<Duration> {
        let usual = self.usual.median()?;
        // Its last answers may have been of slow calls, and no more will come to correct them.
        Some(match self.silences.load(Relaxed) > TOO_MANY_TIMEOUTS {
            true => self.usual.best().map_or(usual, |best| best.min(usual)),
            false => usual + usual / 4,
        })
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
            let (backlog, throttle) = (self.new_backlog(now), None);
            Box::new(Strain { backlog, throttle })
        }))
    }

    fn new_backlog(&self, now: Instant) -> Backlog {
        Backlog::new(self.limits.in_flight, self.usual.least(), now)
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
