//! One shard's part of a call: a read with its retries, or a write with none.

use std::time::Duration;

use shardis_core::{Backend, Fault, LeaseRequest};
use tokio::time::{Instant, sleep};

use super::{
    Call,
    attempt::{Attempt, Timed},
    call::{Phase, Progress},
    choice::{Choice, Tried, choose},
    miss::Miss,
};
use crate::{GapReason, topology::Shard};

/// How often a read is run again after a transient fault.
const RETRIES: u32 = 3;
/// The longest wait before the first retry. It doubles for each one after.
const BACKOFF: Duration = Duration::from_millis(10);

/// A shard, the node to start on, and where to note how far things have got.
pub(crate) struct Leg<'a, B> {
    pub(crate) call: &'a Call<B>,
    pub(crate) shard: &'a Shard<B>,
    pub(crate) choice: Choice<'a, B>,
    pub(crate) progress: &'a Progress,
}

/// A shard's value with the attempt that got it, which is still to be reported as a success.
pub(crate) type Outcome<T, B> = Result<(T, Attempt<B>), Miss>;

/// What is to be done on one shard.
pub(crate) trait Work<B: Backend>: Send {
    type Value: Send;

    fn run(self, leg: Leg<'_, B>) -> impl Future<Output = Outcome<Self::Value, B>> + Send;
}

/// A closure that may be run again, on any node.
pub(crate) struct Reading<F>(pub(crate) F);

impl<B, F, Fut, T> Work<B> for Reading<F>
where
    B: Backend,
    F: Fn(B::Lease) -> Fut + Send + Sync,
    Fut: Future<Output = Result<T, B::Error>> + Send,
    T: Send,
{
    type Value = T;

    async fn run(self, leg: Leg<'_, B>) -> Outcome<T, B> {
        let (call, mut choice) = (leg.call, leg.choice);
        let (mut tried, mut retries) = (Tried::default(), 0);
        loop {
            let index = choice.index;
            let miss = match self.unless_ejected(call, choice, leg.progress).await {
                Ok(answer) => return Ok(answer),
                Err(miss) => miss,
            };
            match miss.fault() {
                Some(Fault::Transient) if retries < RETRIES => {
                    let longest = BACKOFF * (1 << retries);
                    Box::pin(sleep(longest.mul_f64(0.5 + fastrand::f64() / 2.0))).await;
                    retries += 1;
                }
                Some(Fault::Transient | Fault::Query | Fault::WrongRole) => return Err(miss),
                _ => tried.add(index),
            }
            match choose(leg.shard, &call.options, call.access, tried) {
                Ok(next) => choice = next,
                Err(_) => return Err(miss),
            }
        }
    }
}

impl<F> Reading<F> {
    /// Reads on one node, and stops waiting for it if a probe ejects it.
    async fn unless_ejected<B, Fut, T>(
        &self,
        call: &Call<B>,
        choice: Choice<'_, B>,
        progress: &Progress,
    ) -> Outcome<T, B>
    where
        B: Backend,
        F: Fn(B::Lease) -> Fut,
        Fut: Future<Output = Result<T, B::Error>>,
    {
        let health = &choice.node.health;
        let heeds_health = !call.options.availability.ignore_health;
        tokio::select! {
            biased;
            outcome = self.on_node(call, choice, progress) => outcome,
            () = health.given_up(), if heeds_health => Err(Miss::from(GapReason::Failed {
                fault: Fault::Node,
                cause: format!("ejected during the call: {}", health.report().description()),
            })),
        }
    }

    async fn on_node<B, Fut, T>(
        &self,
        call: &Call<B>,
        choice: Choice<'_, B>,
        progress: &Progress,
    ) -> Outcome<T, B>
    where
        B: Backend,
        F: Fn(B::Lease) -> Fut,
        Fut: Future<Output = Result<T, B::Error>>,
    {
        let backend = &*choice.node.backend;
        let mut attempt = Attempt::enter(call, choice, progress).await?;
        let timed = Timed {
            attempt: &mut attempt,
            progress,
        };
        let mut fresh = false;
        let value = loop {
            let lease = match backend.lease_for(LeaseRequest::read()).await {
                Ok(lease) => lease,
                Err(error) => return Err(timed.attempt.failed(backend.diagnose(&error), error)),
            };
            let error = match (self.0)(lease).await {
                Ok(value) => break value,
                Err(error) => error,
            };
            // A kept connection that died while idle says nothing of the node as it is now.
            let fault = backend.diagnose(&error);
            if fresh || fault != Fault::Node || !backend.may_be_stale(&error) {
                return Err(timed.attempt.failed(fault, error));
            }
            fresh = true;
        };
        drop(timed);
        Ok((value, attempt))
    }
}

/// A closure that is run at most once.
pub(crate) struct Writing<F>(pub(crate) F);

impl<B, F, Fut, T> Work<B> for Writing<F>
where
    B: Backend,
    F: FnOnce(B::Lease) -> Fut + Send,
    Fut: Future<Output = Result<T, B::Error>> + Send,
    T: Send,
{
    type Value = T;

    async fn run(self, leg: Leg<'_, B>) -> Outcome<T, B> {
        let (call, backend) = (leg.call, &*leg.choice.node.backend);
        let mut attempt = Attempt::enter(call, leg.choice, leg.progress).await?;
        let timed = Timed {
            attempt: &mut attempt,
            progress: leg.progress,
        };
        let lease = match backend.lease_for(LeaseRequest::write()).await {
            Ok(lease) => lease,
            Err(error) => return Err(timed.attempt.failed(backend.diagnose(&error), error)),
        };
        // Sending now could only turn a clean failure into an unknown outcome.
        if call.engine.cancel.is_cancelled() {
            return Err(GapReason::Cancelled.into());
        }
        if Instant::now() >= call.deadline {
            return Err(call.timed_out().into());
        }
        leg.progress.set(Phase::Sent);
        match (self.0)(lease).await {
            Ok(value) => {
                drop(timed);
                Ok((value, attempt))
            }
            Err(error) => {
                let mut miss = timed.attempt.failed(backend.diagnose(&error), error);
                if let GapReason::Failed {
                    fault: Fault::Node,
                    cause,
                } = miss.reason
                {
                    miss.reason = GapReason::OutcomeUnknown { cause };
                }
                Err(miss)
            }
        }
    }
}
