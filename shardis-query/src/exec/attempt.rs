//! One try on one node: its slot, and the evidence that it gives.

use std::{future::poll_fn, pin::Pin, sync::Arc};

use shardis_core::{Backend, Fault, Ticket, telemetry::Incident, text};
use tokio::time::Instant;
use tracing::Span;

use super::{
    Access,
    call::Phase,
    choice::{self, Choice},
    leg::Leg,
    miss::Miss,
    trace::{attempt_span, end_attempt},
};
use crate::{
    GapReason, Reply,
    options::Options,
    topology::{Node, Shed},
};

/// Holds one of a node's slots. Dropped with no outcome, it frees the slot and any trial, and is
/// no evidence.
pub(crate) struct Attempt<B> {
    node: Arc<Node<B>>,
    ticket: Option<Ticket>,
    /// Boxed, since an attempt is moved often and mostly has none.
    span: Option<Box<Span>>,
    stage: Stage,
}

/// A whole word: with a byte, each move of an attempt is made in odd pieces, which stalls.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(usize)]
enum Stage {
    /// It has at least half of the call's time, so that running out says something of the node by
    /// itself.
    Timely,
    Late,
    /// Its span has been told how.
    Ended,
}

impl<B: Backend> Attempt<B> {
    /// Takes a slot on the chosen node, for [`begin`](Self::begin). If none is free, this gives the
    /// wait for one: boxed, to keep a timer out of the future of every call that does not queue.
    #[inline]
    pub(crate) fn take_slot<'a>(
        leg: Leg<'a, B>,
        node: &'a Node<B>,
    ) -> Option<Pin<Box<impl Future<Output = Result<(), GapReason>> + use<'a, B>>>> {
        (!node.gate.try_enter()).then(|| {
            leg.progress.set(Phase::Queued);
            Box::pin(queue(leg, node))
        })
    }

    /// Becomes the owner of the slot that has just been taken.
    #[inline(always)]
    pub(crate) fn begin(leg: Leg<'_, B>, Choice { node, ticket, .. }: Choice<'_, B>) -> Self {
        Self {
            node: node.clone(),
            ticket: Some(ticket),
            span: attempt_span(&leg.call.span, node.health.id()),
            stage: match leg.progress.begin_attempt(leg.call) {
                true => Stage::Timely,
                false => Stage::Late,
            },
        }
    }

    /// Asks the node's leave again, if it was ejected while this call waited.
    #[inline]
    pub(crate) fn confirm(&mut self, options: &Options) -> Result<(), GapReason> {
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

    /// Starts a stream's wait for its later rows, each of which has a whole timeout of its own.
    pub(crate) fn streaming(mut self) -> Self {
        self.stage = Stage::Timely;
        // A trial has passed by now. Held to the end, it would keep every other call off the node.
        if let Some(trial) = self.ticket.take_if(|ticket| ticket.is_trial()) {
            self.node.health.succeeded_at(trial, Instant::now());
            self.ticket = Some(self.node.health.insist());
        }
        self
    }

    pub(crate) fn diagnose(&self, error: &B::Error) -> Fault {
        self.node.backend.diagnose(error)
    }

    #[inline(always)]
    pub(crate) fn succeeded(&mut self, now: Instant) {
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
        let cause = text::cause(&B::describe(&error));
        self.end(fault.as_str(), Some(&cause));
        if let Some(ticket) = self.ticket.take() {
            self.node.health.failed(ticket, fault, &cause);
        }
        Miss {
            reason: match fault {
                Fault::Overloaded => GapReason::Overloaded { cause },
                _ => GapReason::Failed { fault, cause },
            },
            source: Some(Box::new(error)),
        }
    }
}

impl<B> Attempt<B> {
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

    pub(crate) fn timed_out(&mut self) {
        let had_time = self.stage == Stage::Timely;
        self.end("timeout", Some("timed out"));
        match self.ticket.take() {
            Some(ticket) if had_time => self.node.health.timed_out(ticket),
            Some(ticket) => self.node.health.timed_out_late(ticket),
            None => {}
        }
    }
}

impl<B> Drop for Attempt<B> {
    fn drop(&mut self) {
        let health = &self.node.health;
        let outlived = |ticket: &Ticket| !health.is_current(ticket) && !health.in_maintenance();
        if self.ticket.as_ref().is_some_and(outlived) {
            self.end(Fault::Node.as_str(), Some("ejected during the call"));
        }
        self.end("cancelled", None);
        self.node.gate.leave();
    }
}

/// Waits for one of a node's slots.
async fn queue<B>(leg: Leg<'_, B>, node: &Node<B>) -> Result<(), GapReason> {
    /// Counts a waiter that ran out of time, whether the queue's or the call's.
    struct Waiter<'a, B>(Leg<'a, B>, bool);

    impl<B> Drop for Waiter<'_, B> {
        fn drop(&mut self) {
            let Self(leg, expired) = *self;
            if expired || leg.progress.has_expired() {
                leg.call.engine.count(&leg.shard.id, Incident::Expired);
            }
        }
    }

    let mut waiter = Waiter(leg, false);
    let entered = node.gate.enter().await;
    waiter.1 = matches!(entered, Err(Shed::Expired(_)));
    entered.map_err(|(Shed::Full(cause) | Shed::Expired(cause))| {
        leg.call
            .engine
            .count(&leg.shard.id, Incident::Error(Fault::Overloaded.as_str()));
        GapReason::Overloaded { cause }
    })
}

/// Watches an attempt while it waits for its node. If its future is dropped because the call
/// expired, this reports the timeout.
pub(crate) struct Timed<'a, B> {
    attempt: &'a mut Attempt<B>,
    leg: Leg<'a, B>,
    /// When a read began, if its time is of use in choosing among nodes.
    began: Option<Instant>,
}

impl<'a, B: Backend> Timed<'a, B> {
    pub(crate) fn new(attempt: &'a mut Attempt<B>, leg: Leg<'a, B>) -> Self {
        let compared = leg.call.access == Access::Read && leg.shard.nodes.len() > 1;
        let began = compared.then(Instant::now);
        Self {
            attempt,
            leg,
            began,
        }
    }

    /// Runs the caller's work in the attempt's span, for the driver's own events to fall under.
    #[inline]
    pub(crate) fn within_span<F: Future>(
        &self,
        mut work: Pin<&mut F>,
    ) -> impl Future<Output = F::Output> {
        let span = self.attempt.span.as_deref();
        poll_fn(move |cx| {
            let _entered = span.map(Span::enter);
            work.as_mut().poll(cx)
        })
    }

    pub(crate) fn answered(mut self) {
        if let Some(began) = self.began.take() {
            self.attempt.node.latency.record(began.elapsed());
        }
    }

    pub(crate) fn failed(mut self, fault: Fault, error: B::Error) -> Miss {
        // A quick failure must not make a node look fast.
        self.began = None;
        self.attempt.failed(fault, error)
    }
}

impl<B> Drop for Timed<'_, B> {
    fn drop(&mut self) {
        // A read that was cut short took at least this long. Without it, a node that loses every
        // hedge would be known only by its quick answers.
        let latency = &self.attempt.node.latency;
        let took = self.began.map(|began| began.elapsed());
        if let Some(took) = took.filter(|took| *took > latency.mean().unwrap_or_default()) {
            latency.record_cut_short(took);
        }
        if self.leg.progress.has_expired() {
            self.attempt.timed_out();
        }
    }
}
