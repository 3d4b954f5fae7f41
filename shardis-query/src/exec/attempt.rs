//! One try on one node: its slot, and the evidence that it gives.

use std::sync::Arc;

use shardis_core::{Backend, Fault, Ticket, text};
use tokio::time::Instant;

use super::{
    Call,
    call::{Phase, Progress},
    choice::{self, Choice},
    miss::Miss,
};
use crate::{GapReason, Reply, topology::Node};

/// Holds one of a node's slots. Dropped with no outcome, it frees the slot and any trial, and is
/// no evidence.
pub(crate) struct Attempt<B> {
    node: Arc<Node<B>>,
    ticket: Option<Ticket>,
    /// Whether it had at least half of the call's time, so that running out says something of the
    /// node by itself.
    had_time: bool,
}

impl<B: Backend> Attempt<B> {
    /// Takes a slot on the chosen node, queueing if need be.
    pub(crate) async fn enter(
        call: &Call<B>,
        choice: Choice<'_, B>,
        progress: &Progress,
    ) -> Result<Self, Miss> {
        let Choice { node, ticket, .. } = choice;
        if !node.gate.try_enter() {
            progress.set(Phase::Queued);
            // Boxed, to keep a timer out of the future of every call that does not queue.
            let entered = Box::pin(node.gate.enter()).await;
            entered.map_err(|cause| GapReason::Overloaded { cause })?;
        }
        progress.set(Phase::Unsent);
        let mut attempt = Self {
            node: node.clone(),
            ticket: None,
            had_time: call.started.elapsed() <= call.options.timeout / 2,
        };
        // The node may have been ejected while this call waited.
        attempt.ticket = Some(if node.health.is_current(&ticket) {
            ticket
        } else {
            drop(ticket);
            choice::admit(node, &call.options)?
        });
        Ok(attempt)
    }

    /// Starts a stream's wait for its later rows, each of which has a whole timeout of its own.
    pub(crate) fn streaming(mut self) -> Self {
        self.had_time = true;
        self
    }

    pub(crate) fn diagnose(&self, error: &B::Error) -> Fault {
        self.node.backend.diagnose(error)
    }

    pub(crate) fn succeeded(&mut self, started: Instant) -> Reply {
        let now = Instant::now();
        if let Some(ticket) = self.ticket.take() {
            self.node.health.succeeded(ticket, now);
        }
        Reply {
            node: self.node.health.id().clone(),
            elapsed: now - started,
        }
    }

    pub(crate) fn failed(&mut self, fault: Fault, error: B::Error) -> Miss {
        let cause = text::cause(&B::describe(&error));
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
    pub(crate) fn timed_out(&mut self) {
        match self.ticket.take() {
            Some(ticket) if self.had_time => self.node.health.timed_out(ticket),
            Some(ticket) => self.node.health.timed_out_late(ticket),
            None => {}
        }
    }
}

impl<B> Drop for Attempt<B> {
    fn drop(&mut self) {
        self.node.gate.leave();
    }
}

/// Reports an attempt as timed out if its future is dropped because the call expired.
pub(crate) struct Timed<'a, B> {
    pub(crate) attempt: &'a mut Attempt<B>,
    pub(crate) progress: &'a Progress,
}

impl<B> Drop for Timed<'_, B> {
    fn drop(&mut self) {
        if self.progress.has_expired() {
            self.attempt.timed_out();
        }
    }
}
