//! One query, from its start to its deadline.

use std::{
    future::poll_fn,
    pin::{Pin, pin},
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, AtomicU8, Ordering},
    },
    task::Poll,
};

use shardis_core::time::{Human, after};
use tokio::{
    task::coop::unconstrained,
    time::{Instant, sleep_until},
};
use tokio_util::task::task_tracker::TaskTrackerToken;
use tracing::Span;

use super::{Access, Engine, trace::query_span};
use crate::{
    Error, ErrorKind, GapReason,
    options::{Options, Overrides},
    topology::Snapshot,
};

pub(crate) struct Call<B> {
    pub(crate) engine: Arc<Engine<B>>,
    pub(crate) snapshot: Arc<Snapshot<B>>,
    pub(crate) options: Options,
    pub(crate) access: Access,
    pub(crate) started: Instant,
    pub(crate) deadline: Instant,
    pub(crate) span: Span,
    _in_flight: TaskTrackerToken,
}

/// What ended a call before its work was done.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Stop {
    Deadline,
    Shutdown,
}

impl<B> Call<B> {
    pub(crate) fn begin(
        engine: &Arc<Engine<B>>,
        overrides: &Overrides,
        access: Access,
    ) -> Result<Self, Error> {
        // Counted first and checked second, so that a shutdown misses no call.
        let in_flight = engine.calls.token();
        if engine.calls.is_closed() {
            return Err(shutting_down().within(&engine.name));
        }
        let snapshot = engine.snapshot.load_full();
        let options = overrides.over(&snapshot.defaults);
        let checked = options.check(snapshot.shards.len());
        checked.map_err(|why| engine.invalid(why))?;
        let started = Instant::now();
        Ok(Self {
            engine: engine.clone(),
            snapshot,
            options,
            access,
            started,
            deadline: after(started, options.timeout),
            span: query_span(&engine.name, access, &options),
            _in_flight: in_flight,
        })
    }

    /// Runs `work` until it ends or the call is stopped. There is one timer however many shards
    /// are asked.
    pub(crate) async fn bound<F: Future>(&self, mut work: Pin<&mut F>) -> Result<F::Output, Stop> {
        if self.options.timeout.is_zero() {
            return Err(Stop::Deadline);
        }
        // A bare `Notify`: the token would take another lock at every poll.
        let mut cancelled = pin!(self.engine.cancelling.notified());
        // Unconstrained, or work that uses up the task's budget on every poll would never expire.
        let mut expired = pin!(unconstrained(sleep_until(self.deadline)));
        let was_cancelled = self.engine.is_cancelled();
        poll_fn(|cx| match work.as_mut().poll(cx) {
            Poll::Ready(output) => Poll::Ready(Ok(output)),
            _ if was_cancelled || cancelled.as_mut().poll(cx).is_ready() => {
                Poll::Ready(Err(Stop::Shutdown))
            }
            _ => expired.as_mut().poll(cx).map(|()| Err(Stop::Deadline)),
        })
        .await
    }

    pub(crate) fn timed_out(&self) -> GapReason {
        let after = self.options.timeout;
        GapReason::TimedOut { after }
    }

    /// Why a shard is missing that had got this far when the call was stopped. Drop its leg after
    /// this, not before: the leg's attempts then know whether they timed out.
    pub(crate) fn cut_short(&self, progress: &Progress, stop: Stop) -> GapReason {
        progress
            .expired
            .store(stop == Stop::Deadline, Ordering::Relaxed);
        let (phase, timeout) = (progress.phase.load(Ordering::Relaxed), self.options.timeout);
        let write_sent = self.access == Access::Write && phase == Phase::Sent as u8;
        match stop {
            Stop::Deadline if write_sent => GapReason::OutcomeUnknown {
                cause: format!("timed out after {}", Human(timeout)),
            },
            Stop::Shutdown if write_sent => GapReason::OutcomeUnknown {
                cause: "the cluster shut down".into(),
            },
            Stop::Deadline if phase == Phase::Queued as u8 => GapReason::Overloaded {
                cause: format!("still queued when the timeout of {} passed", Human(timeout)),
            },
            Stop::Deadline => self.timed_out(),
            Stop::Shutdown => GapReason::Cancelled,
        }
    }
}

pub(crate) fn shutting_down() -> Error {
    Error::new(ErrorKind::ShuttingDown, "the cluster is shutting down")
}

/// How far one shard's leg has got. It outlives the leg's future, to say what its end meant.
#[derive(Debug, Default)]
pub(crate) struct Progress {
    phase: AtomicU8,
    expired: AtomicBool,
    /// Nothing has kept the leg waiting since its call began.
    is_prompt: AtomicBool,
    own_start: OnceLock<Instant>,
}

#[derive(Debug, Clone, Copy)]
pub(crate) enum Phase {
    Unsent = 0,
    Queued,
    Sent,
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
        self.phase.store(phase as u8, Ordering::Relaxed);
        self.is_prompt.store(false, Ordering::Relaxed);
    }

    /// Says that the leg has a whole timeout from now, as one of a stream has.
    pub(crate) fn start_own_time(&self) {
        self.own_start.get_or_init(Instant::now);
    }

    /// Whether an attempt that begins now has at least half of the leg's time. Only one that has
    /// waited, or follows another, needs the clock to tell.
    pub(crate) fn begin_attempt<B>(&self, call: &Call<B>) -> bool {
        let is_prompt = self.is_prompt.load(Ordering::Relaxed);
        self.set(Phase::Unsent);
        let started = || self.own_start.get().copied().unwrap_or(call.started);
        is_prompt || started().elapsed() <= call.options.timeout / 2
    }

    #[inline]
    pub(crate) fn has_expired(&self) -> bool {
        self.expired.load(Ordering::Relaxed)
    }
}
