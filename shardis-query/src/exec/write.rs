//! A shard's write, which has one attempt.

use std::pin::pin;

use shardis_core::{Backend, Effects, Fault, LeaseRequest};
use tokio::time::Instant;

use super::{
    attempt::{Attempt, Timed},
    choice::Choice,
    leg::Leg,
    progress::Phase,
    queue::take_slot,
    work::{Outcome, Work},
};
use crate::GapReason;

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

    async fn run(self, leg: Leg<'_, B>, choice: Choice<'_, B>) -> Outcome<T, B> {
        let (call, backend) = (leg.call, &*choice.node.backend);
        let request = LeaseRequest::write().with_deadline(call.deadline);
        if let Err(error) = leg.progress.awaiting(backend.ready(request)).await {
            return Err(Attempt::unready(choice, leg, error));
        }
        let queueing = take_slot(leg, choice.node);
        let has_queued = queueing.is_some();
        if let Some(queueing) = queueing {
            queueing.await?;
        }
        let mut attempt = Attempt::begin(leg, choice);
        attempt.confirm(&leg.call.options)?;
        let timed = Timed::new(&mut attempt, leg, has_queued);
        let fail = |timed: Timed<'_, B>, fault, error| {
            if matches!(fault, Fault::Node | Fault::WrongRole) {
                leg.shard.doubt_roles();
            }
            timed.failed(fault, error)
        };
        let mut lease = match backend.lease_for(request).await {
            Ok(lease) => lease,
            Err(error) => return Err(fail(timed, backend.diagnose(&error), error)),
        };
        // Sending now could only turn a clean failure into an unknown outcome.
        if call.engine.is_cancelled() {
            return Err(GapReason::Cancelled.into());
        }
        if Instant::now() >= call.deadline {
            return Err(call.timed_out().into());
        }
        leg.progress.set(Phase::Sent);
        let (conclusion, effects) = (B::conclusion(&mut lease), B::effects(&mut lease));
        let writing = pin!((self.0)(lease));
        let mut written = Effects::over(effects.clone(), timed.within_span(writing)).await;
        if let Some(conclusion) = conclusion {
            written = conclusion.run(written.is_ok()).await.and(written);
        }
        match written {
            Ok(value) => {
                timed.answered();
                Ok((value, attempt))
            }
            Err(error) => {
                let fault = timed.blame(&error).await;
                let is_unknown = backend.may_be_applied(&error, fault)
                    || effects.is_some_and(|it| B::is_half_applied(&error, &it));
                let mut miss = fail(timed, fault, error);
                miss.reason = match miss.reason {
                    GapReason::Failed { cause, .. } | GapReason::Overloaded { cause }
                        if is_unknown =>
                    {
                        GapReason::OutcomeUnknown { cause }
                    }
                    reason => reason,
                };
                Err(miss)
            }
        }
    }
}
