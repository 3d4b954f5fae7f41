//! One query, from its start to its deadline.

use std::{
    future::poll_fn,
    pin::{Pin, pin},
    sync::Arc,
    task::{Context, Poll, ready},
    time::Duration,
};

use futures::FutureExt;
use shardis_core::{
    client,
    time::{Human, after},
};
use tokio::{
    task::coop::unconstrained,
    time::{Instant, Sleep, sleep_until},
};
use tokio_util::task::task_tracker::TaskTrackerToken;
use tracing::Span;

use super::{
    Access, Engine,
    precedence::Serial,
    progress::{Phase, Progress, Stop},
    trace::{batch_span, query_span},
};
use crate::{
    Error, ErrorKind, GapReason,
    marks::Marks,
    options::{Options, Overrides},
    topology::Snapshot,
};

/// How often, and for how long, a call that was polled late is polled again before it gives up.
const GRACE_TURNS: u32 = 32;
const GRACE: Duration = Duration::from_millis(5);

pub(crate) struct Call<B> {
    pub(crate) engine: Arc<Engine<B>>,
    pub(crate) snapshot: Arc<Snapshot<B>>,
    pub(crate) options: Options,
    pub(crate) access: Access,
    pub(crate) started: Instant,
    pub(crate) deadline: Instant,
    pub(crate) span: Span,
    /// Its number, if it is a merge.
    pub(crate) merge: Option<Serial>,
    pub(crate) session: Option<Arc<Marks>>,
    _in_flight: TaskTrackerToken,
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
        engine.tracker.keep_alive();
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
            merge: None,
            session: overrides.session.clone(),
            _in_flight: in_flight,
        })
    }

    /// A read on behalf of calls that have begun already, and so may go on during a shutdown.
    pub(crate) fn for_batch(
        engine: &Arc<Engine<B>>,
        snapshot: Arc<Snapshot<B>>,
        options: Options,
        deadline: Instant,
        loads: usize,
    ) -> Self {
        let started = Instant::now();
        let timeout = deadline - started;
        Self {
            engine: engine.clone(),
            snapshot,
            options: Options { timeout, ..options },
            access: Access::Read,
            started,
            deadline,
            span: batch_span(&engine.name, loads),
            merge: None,
            session: None,
            _in_flight: engine.calls.token(),
        }
    }

    /// Runs `work` until it ends or the call is stopped. There is one timer however many shards
    /// are asked.
    pub(crate) async fn bound<F: Future>(&self, mut work: Pin<&mut F>) -> Result<F::Output, Stop> {
        if self.options.timeout.is_zero() {
            return Err(Stop::Deadline);
        }
        // A bare `Notify`: the token would take another lock at every poll.
        let mut cancelled = pin!(self.engine.cancelling.notified());
        let mut timer = pin!(sleep_until(after(self.started, self.first_step())));
        let (was_cancelled, mut watch) = (self.engine.is_cancelled(), Watch::default());
        poll_fn(|cx| match work.as_mut().poll(cx) {
            Poll::Ready(output) => Poll::Ready(Ok(output)),
            _ if was_cancelled || cancelled.as_mut().poll(cx).is_ready() => {
                Poll::Ready(Err(Stop::Shutdown))
            }
            _ => self.poll_deadline(timer.as_mut(), &mut watch, cx).map(Err),
        })
        .await
    }

    /// A timer that is due before all others costs the runtime a system call. With the default
    /// timeout, half of it is later than the next probe.
    #[inline]
    fn first_step(&self) -> Duration {
        match self.options.timeout {
            long if long >= Duration::from_secs(5) => long / 2,
            _ => self.step(),
        }
    }

    /// The timer rings this often, so that no stall long enough to matter goes unseen.
    #[inline]
    fn step(&self) -> Duration {
        let timeout = self.options.timeout;
        (timeout / 8).max(timeout.min(Duration::from_millis(10)))
    }

    #[inline]
    fn poll_deadline(
        &self,
        mut timer: Pin<&mut Sleep>,
        watch: &mut Watch,
        cx: &mut Context<'_>,
    ) -> Poll<Stop> {
        loop {
            // Unconstrained, or work that uses up the task's budget on every poll would never expire.
            ready!(unconstrained(timer.as_mut()).poll_unpin(cx));
            let (due, now) = (timer.deadline(), Instant::now());
            watch.stalled |= client::is_late(due, now, self.options.timeout);
            if due < self.deadline {
                let next = after(now, self.step()).min(self.deadline);
                timer.as_mut().reset(next);
            } else if !watch.stalled {
                return Poll::Ready(Stop::Deadline);
            } else {
                // An answer may have come long ago, and still be on its way through a driver's task.
                let (since, turns) = watch.grace.get_or_insert((now, 0));
                if *turns == GRACE_TURNS || now - *since > GRACE {
                    return Poll::Ready(Stop::Stall);
                }
                *turns += 1;
                cx.waker().wake_by_ref();
                return Poll::Pending;
            }
        }
    }

    pub(crate) fn timed_out(&self) -> GapReason {
        let after = self.options.timeout;
        GapReason::TimedOut { after }
    }

    /// Why a shard is missing that had got this far when the call was stopped. Drop its leg after
    /// this, not before: the leg's attempts then know whether they timed out.
    pub(crate) fn cut_short(&self, progress: &Progress, stop: Stop) -> GapReason {
        progress.stop(stop);
        let timeout = Human(self.options.timeout);
        let write_sent = self.access == Access::Write && progress.is_in(Phase::Sent);
        match stop {
            Stop::Shutdown if write_sent => GapReason::OutcomeUnknown {
                cause: "the cluster shut down".into(),
            },
            Stop::Shutdown => GapReason::Cancelled,
            _ if write_sent => GapReason::OutcomeUnknown {
                cause: format!("timed out after {timeout}"),
            },
            _ if progress.is_in(Phase::Queued) => GapReason::Overloaded {
                cause: format!("still queued when the timeout of {timeout} passed"),
            },
            _ => self.timed_out(),
        }
    }
}

/// What a call's timer has seen.
#[derive(Default)]
struct Watch {
    stalled: bool,
    /// When the grace after a stall began, and how many turns it has lasted.
    grace: Option<(Instant, u32)>,
}

pub(crate) fn shutting_down() -> Error {
    Error::new(ErrorKind::ShuttingDown, "the cluster is shutting down")
}
