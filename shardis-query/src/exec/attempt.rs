//! One try on one node: its slot, and the evidence that it gives.

use std::{future::poll_fn, pin::Pin, sync::Arc, time::Duration};

use shardis_core::{Backend, Fault, Ticket, client, telemetry::Incident, text};
use tokio::time::Instant;
use tracing::Span;

use super::{
    Access,
    choice::{self, Choice},
    leg::Leg,
    miss::Miss,
    progress::{Phase, Stop},
    trace::{attempt_span, end_attempt},
};
use crate::{GapReason, Reply, options::Options, topology::Node};

/// What counts as time enough on a node that has yet to answer anything.
const FAIR_TIME: Duration = Duration::from_millis(100);

/// Holds one of a node's slots. Dropped with no outcome, it frees the slot and any trial, and is
/// no evidence.
pub(crate) struct Attempt<B> {
    node: Arc<Node<B>>,
    ticket: Option<Ticket>,
    /// Boxed, since an attempt is moved often and mostly has none.
    span: Option<Box<Span>>,
    began: Instant,
    stage: Stage,
    /// Whether how it ends is of use in choosing among nodes.
    is_compared: bool,
    has_slot: bool,
}

/// A whole word: with a byte, each move of an attempt is made in odd pieces, which stalls.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(usize)]
enum Stage {
    Asking,
    /// It has given a first row. How long it lasts from here is up to the consumer.
    Streaming,
    /// Its span has been told how.
    Ended,
}

impl<B: Backend> Attempt<B> {
    /// Becomes the owner of the slot that has just been taken.
    #[inline(always)]
    pub(super) fn begin(leg: Leg<'_, B>, Choice { node, ticket, .. }: Choice<'_, B>) -> Self {
        // Only one that has waited, or follows another, needs the clock.
        let began = match leg.progress.is_prompt() {
            true => leg.call.started,
            false => Instant::now(),
        };
        leg.progress.set(Phase::Unsent);
        Self {
            node: node.clone(),
            ticket: Some(ticket),
            span: attempt_span(&leg.call.span, node.health.id()),
            began,
            stage: Stage::Asking,
            has_slot: true,
            is_compared: leg.call.access == Access::Read && leg.shard.nodes.len() > 1,
        }
    }

    /// Reports the failure of a call that never came to take a slot.
    #[cold]
    pub(super) fn unready(choice: Choice<'_, B>, leg: Leg<'_, B>, error: B::Error) -> Miss {
        let mut attempt = Self::begin(leg, choice);
        attempt.has_slot = false;
        attempt.failed(attempt.node.backend.diagnose(&error), error)
    }

    /// Asks the node's leave again, if it was ejected while this call waited.
    #[inline]
    pub(super) fn confirm(&mut self, options: &Options) -> Result<(), GapReason> {
        let health = &self.node.health;
        if self
            .ticket
            .take_if(|ticket| !health.is_current(ticket))
            .is_some()
        {
            self.ticket = Some(choice::admit(&self.node, options)?);
        }
        Ok(())
    }

    /// Starts a stream's wait for its later rows.
    pub(crate) fn streaming(mut self) -> Self {
        let now = Instant::now();
        self.node.gate.answered(self.began, now);
        self.stage = Stage::Streaming;
        // A trial has passed by now. Held to the end, it would keep every other call off the node.
        if let Some(trial) = self.ticket.take_if(|ticket| ticket.is_trial()) {
            self.node.health.succeeded_at(trial, now);
            self.ticket = Some(self.node.health.insist());
        }
        self
    }

    /// Says whose fault an error out of the caller's closure is, once its lease is dropped.
    pub(crate) async fn blame(&self, error: &B::Error) -> Fault {
        let backend = &self.node.backend;
        match backend.is_callers_own(error, self.began).await {
            true => Fault::Query,
            false => backend.diagnose(error),
        }
    }

    #[inline(always)]
    pub(crate) fn succeeded(&mut self, now: Instant) {
        if self.stage == Stage::Asking {
            self.node.gate.answered(self.began, now);
        }
        if self.is_compared {
            self.node.repute.answered();
        }
        self.end("ok", None);
        if let Some(ticket) = self.ticket.take() {
            self.node.health.succeeded_at(ticket, now);
        }
    }

    /// As [`succeeded`](Self::succeeded), with the shard's entry for the coverage.
    #[inline(always)]
    pub(crate) fn replied(&mut self, started: Instant) -> Reply {
        let now = Instant::now();
        self.succeeded(now);
        Reply {
            node: self.node.health.id().clone(),
            elapsed: now - started,
            needed: true,
        }
    }

    pub(crate) fn failed(&mut self, fault: Fault, error: B::Error) -> Miss {
        let is_ours = matches!(fault, Fault::Node | Fault::Config) && client::lacks_sockets(&error);
        if is_ours {
            self.ticket = None;
        }
        let mut miss = self.set_back(fault, &B::describe(&error));
        miss.source = Some(Arc::new(error));
        miss
    }

    /// As [`failed`](Self::failed), where the caller has had the error itself.
    pub(super) fn set_back(&mut self, fault: Fault, cause: &str) -> Miss {
        let cause = text::cause(cause);
        self.end(fault.as_str(), Some(&cause));
        if self.is_compared && fault != Fault::Query {
            self.node.repute.missed();
        }
        if let Some(ticket) = self.ticket.take() {
            self.node.health.failed(ticket, fault, &cause);
        }
        Miss::from(match fault {
            Fault::Overloaded => GapReason::Overloaded { cause },
            _ => GapReason::Failed { fault, cause },
        })
    }
}

impl<B> Attempt<B> {
    pub(crate) fn node(&self) -> &Node<B> {
        &self.node
    }

    /// Tells the span how the attempt ended, and counts it if that was an error.
    #[inline]
    fn end(&mut self, outcome: &'static str, cause: Option<&str>) {
        if std::mem::replace(&mut self.stage, Stage::Ended) != Stage::Ended {
            if let Some(span) = &self.span {
                end_attempt(span, outcome, cause);
            }
            if cause.is_some() {
                let health = &self.node.health;
                health
                    .telemetry()
                    .count(health.id().shard(), Incident::Error(outcome));
            }
        }
    }

    /// The node has been silent for `had` of a call's `timeout`.
    pub(crate) fn timed_out(&mut self, had: Duration, timeout: Duration) {
        if self.is_compared && self.stage == Stage::Streaming {
            self.node.repute.missed();
        }
        self.end("timeout", Some("timed out"));
        self.was_silent(had, timeout);
    }

    fn was_silent(&mut self, had: Duration, timeout: Duration) {
        let (health, Some(ticket)) = (&self.node.health, self.ticket.take()) else {
            return;
        };
        if had < fair_time(&self.node) || self.node.gate.was_crowded(self.began) {
            health.look_into();
        } else if had < timeout / 2 {
            health.timed_out_late(ticket);
        } else {
            health.timed_out(ticket);
        }
    }
}

fn fair_time<B>(node: &Node<B>) -> Duration {
    let probed = || node.health.fastest_probe().map(|took| took + took / 4);
    node.gate.fair_time().or_else(probed).unwrap_or(FAIR_TIME)
}

impl<B> Drop for Attempt<B> {
    fn drop(&mut self) {
        let health = &self.node.health;
        let outlived = |ticket: &Ticket| !health.is_current(ticket) && !health.in_maintenance();
        if self.ticket.as_ref().is_some_and(outlived) {
            self.end(Fault::Node.as_str(), Some("ejected during the call"));
        }
        self.end("cancelled", None);
        if self.has_slot {
            self.node.gate.leave();
        }
    }
}

/// Watches an attempt while it waits for its node. If its future is dropped, this reports why.
pub(super) struct Timed<'a, B> {
    attempt: &'a mut Attempt<B>,
    leg: Leg<'a, B>,
    has_queued: bool,
    has_ended: bool,
}

impl<'a, B: Backend> Timed<'a, B> {
    pub(super) fn new(attempt: &'a mut Attempt<B>, leg: Leg<'a, B>, has_queued: bool) -> Self {
        Self {
            attempt,
            leg,
            has_queued,
            has_ended: false,
        }
    }

    /// Runs the caller's work in the attempt's span, for the driver's own events to fall under.
    #[inline]
    pub(super) fn within_span<F: Future>(
        &self,
        mut work: Pin<&mut F>,
    ) -> impl Future<Output = F::Output> {
        let span = self.attempt.span.as_deref();
        poll_fn(move |cx| {
            let _entered = span.map(Span::enter);
            work.as_mut().poll(cx)
        })
    }

    /// As [`Attempt::blame`]. Boxed, to keep it out of the future of every call.
    pub(super) fn blame(&self, error: &B::Error) -> Pin<Box<impl Future<Output = Fault>>> {
        Box::pin(self.attempt.blame(error))
    }

    #[inline]
    pub(super) fn answered(mut self) {
        self.has_ended = true;
        if self.attempt.is_compared {
            let took = self.attempt.began.elapsed();
            self.attempt.node.latency.record(took);
        }
    }

    pub(super) fn failed(mut self, fault: Fault, error: B::Error) -> Miss {
        self.has_ended = true;
        self.attempt.failed(fault, error)
    }

    pub(super) fn set_back(mut self, fault: Fault, cause: &str) -> Miss {
        self.has_ended = true;
        self.attempt.set_back(fault, cause)
    }

    /// The node is not the one for this call, which is nothing against it.
    pub(super) fn passed_over(mut self, reason: GapReason) -> Miss {
        self.has_ended = true;
        reason.into()
    }
}

impl<B> Timed<'_, B> {
    #[cold]
    fn cut_short(&mut self) {
        let (time, began) = (self.leg.time(), self.attempt.began);
        let (node, ran) = (self.attempt.node.clone(), time.now - began);
        let is_compared = self.attempt.is_compared;
        // Whoever is at fault, a read is better off on a node that might have answered.
        let missed_unless_all_need = |had: Duration| {
            let mut others = self.leg.shard.nodes.iter();
            if others.any(|other| !Arc::ptr_eq(other, &node) && fair_time(other) <= had) {
                node.repute.missed();
            }
        };
        match self.leg.progress.stopped() {
            Some(Stop::Deadline) => {
                node.gate.timed_out(began, time);
                let had = ran.saturating_sub(time.now - self.leg.deadline());
                if is_compared && had >= time.timeout / 2 {
                    missed_unless_all_need(had);
                }
                self.attempt.timed_out(had, time.timeout);
            }
            Some(Stop::Stall) => return self.attempt.end("timeout", Some("timed out")),
            Some(Stop::Shutdown) => return,
            // It was given a read to see if it has mended, and a hedge had to rescue that.
            None if is_compared && node.repute.is_shunned() && ran >= self.leg.retry_limit() => {
                self.attempt.was_silent(ran, Duration::MAX);
            }
            None => {
                // Its caller has a timeout of its own.
                if is_compared && ran >= FAIR_TIME.max(fair_time(&node).saturating_mul(4)) {
                    missed_unless_all_need(ran);
                }
                node.gate.dropped(began, self.has_queued, time);
            }
        }
        // A read that was cut short took at least this long. Without it, a node that loses every
        // hedge would be known only by its quick answers.
        if is_compared && ran > node.latency.mean().unwrap_or_default() {
            node.latency.record_cut_short(ran);
        }
    }
}

impl<B> Drop for Timed<'_, B> {
    #[inline]
    fn drop(&mut self) {
        if !self.has_ended {
            self.cut_short();
        }
    }
}
