//! How far a leg has got, and how much time it has.

use std::{
    future::poll_fn,
    pin::pin,
    sync::atomic::{AtomicBool, AtomicU8, AtomicU32, AtomicU64, Ordering::Relaxed},
    time::Duration,
};

/// What ended a call before its work was done.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Stop {
    Deadline = 1,
    /// The deadline, after a stall of the runtime had used up time that was meant for the nodes.
    Stall,
    Shutdown,
}

#[derive(Debug, Clone, Copy)]
pub(crate) enum Phase {
    Unsent = 0,
    Queued,
    Sent,
}

/// It outlives the leg's future, to say what its end meant.
#[derive(Debug, Default)]
pub(crate) struct Progress {
    phase: AtomicU8,
    stop: AtomicU8,
    /// Nothing has kept the leg waiting since its call began.
    is_prompt: AtomicBool,
    /// Its call cannot do without it, and has a failover window.
    may_wait: AtomicBool,
    /// How many legs must run one after another once this one has ended.
    followers: AtomicU32,
    /// By how many nanoseconds its deadline is later than its call's.
    extension: AtomicU64,
}

impl Progress {
    /// `is_prompt` if the leg will start as soon as its call does.
    #[inline]
    pub(crate) fn new(is_prompt: bool) -> Self {
        Self {
            is_prompt: is_prompt.into(),
            ..Self::default()
        }
    }

    #[inline]
    pub(crate) fn set(&self, phase: Phase) {
        self.phase.store(phase as u8, Relaxed);
        self.is_prompt.store(false, Relaxed);
    }

    pub(crate) fn is_in(&self, phase: Phase) -> bool {
        self.phase.load(Relaxed) == phase as u8
    }

    #[inline]
    pub(crate) fn is_prompt(&self) -> bool {
        self.is_prompt.load(Relaxed)
    }

    /// Runs `wait`, and notes if that has kept the leg waiting.
    #[inline]
    pub(crate) async fn awaiting<T>(&self, wait: impl Future<Output = T>) -> T {
        let mut wait = pin!(wait);
        poll_fn(|cx| {
            let polled = wait.as_mut().poll(cx);
            if polled.is_pending() {
                self.set(Phase::Unsent);
            }
            polled
        })
        .await
    }

    #[inline]
    pub(crate) fn let_wait(&self, may_wait: bool) {
        self.may_wait.store(may_wait, Relaxed);
    }

    #[inline]
    pub(crate) fn may_wait(&self) -> bool {
        self.may_wait.load(Relaxed)
    }

    pub(crate) fn stop(&self, stop: Stop) {
        self.stop.store(stop as u8, Relaxed);
    }

    pub(crate) fn stopped(&self) -> Option<Stop> {
        let stop = self.stop.load(Relaxed);
        let all = [Stop::Deadline, Stop::Stall, Stop::Shutdown];
        all.into_iter().find(|one| *one as u8 == stop)
    }

    pub(crate) fn set_followers(&self, legs: usize) {
        let legs = u32::try_from(legs).unwrap_or(u32::MAX);
        self.followers.store(legs, Relaxed);
    }

    pub(crate) fn turns(&self) -> u32 {
        self.followers.load(Relaxed).saturating_add(1)
    }

    /// For a stream, whose legs each have a timeout of their own.
    pub(crate) fn extend(&self, by: Duration) {
        let nanos = u64::try_from(by.as_nanos()).unwrap_or(u64::MAX);
        self.extension.store(nanos, Relaxed);
    }

    pub(crate) fn extension(&self) -> Duration {
        Duration::from_nanos(self.extension.load(Relaxed))
    }
}
