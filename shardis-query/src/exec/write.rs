//! A shard's write, whose closure runs at most once.

use std::pin::pin;

use futures::future::{Either, select};
use shardis_core::{Backend, Effects, Fault};
use tokio::time::Instant;

use super::{
    attempt::{Attempt, Timed},
    choice::Choice,
    failover,
    leg::Leg,
    miss::Miss,
    progress::Phase,
    queue::take_slot,
    recall, survey,
    work::{Outcome, Work},
};
use crate::{GapReason, SkipReason};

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
        let query = &mut Some(self.0);
        match leg.progress.may_wait() {
            true => Box::pin(persist(query, leg, choice)).await,
            false => on_node(query, leg, choice).await,
        }
    }
}

/// Follows the primary for as long as the closure has not run.
async fn persist<'a, B, Fut, T>(
    query: &mut Option<impl FnOnce(B::Lease) -> Fut>,
    leg: Leg<'a, B>,
    mut choice: Choice<'a, B>,
) -> Outcome<T, B>
where
    B: Backend,
    Fut: Future<Output = Result<T, B::Error>>,
{
    loop {
        let lost = failover::lost(leg, choice.index);
        let outcome = match select(pin!(on_node(query, leg, choice)), pin!(lost)).await {
            Either::Left((outcome, _)) => outcome,
            Either::Right((_, writing)) if leg.progress.is_in(Phase::Sent) => writing.await,
            Either::Right((miss, _)) => Err(miss),
        };
        match outcome {
            Err(miss) if query.is_some() => choice = failover::choose_later(leg, miss).await?,
            outcome => return outcome,
        }
    }
}

/// Takes a slot on the primary. Says whether it had to queue for that.
#[inline]
pub(super) async fn enter<B: Backend>(
    leg: Leg<'_, B>,
    choice: Choice<'_, B>,
) -> Result<(Attempt<B>, bool), Miss> {
    let ready = choice.node.backend.ready(leg.write_request());
    if let Err(error) = leg.progress.awaiting(ready).await {
        return Err(Attempt::unready(choice, leg, error));
    }
    let queueing = take_slot(leg, choice.node);
    let has_queued = queueing.is_some();
    if let Some(queueing) = queueing {
        queueing.await?;
    }
    let mut attempt = Attempt::begin(leg, choice);
    attempt.confirm(&leg.call.options)?;
    Ok((attempt, has_queued))
}

pub(super) fn doubt_roles<B: Backend>(leg: Leg<'_, B>, fault: Fault) {
    if matches!(fault, Fault::Node | Fault::WrongRole) {
        leg.shard.doubt_roles();
    }
}

/// Sending too late could only turn a clean failure into an unknown outcome.
#[inline]
pub(super) fn send<B>(leg: Leg<'_, B>) -> Result<(), Miss> {
    if leg.call.engine.is_cancelled() {
        return Err(GapReason::Cancelled.into());
    }
    if Instant::now() >= leg.call.deadline {
        return Err(leg.call.timed_out().into());
    }
    leg.progress.set(Phase::Sent);
    Ok(())
}

async fn on_node<B, Fut, T>(
    query: &mut Option<impl FnOnce(B::Lease) -> Fut>,
    leg: Leg<'_, B>,
    choice: Choice<'_, B>,
) -> Outcome<T, B>
where
    B: Backend,
    Fut: Future<Output = Result<T, B::Error>>,
{
    let index = choice.index;
    let (node, backend) = (&**choice.node, &*choice.node.backend);
    let (mut attempt, has_queued) = enter(leg, choice).await?;
    let timed = Timed::new(&mut attempt, leg, has_queued);
    let fail = |timed: Timed<'_, B>, fault, error| {
        doubt_roles(leg, fault);
        timed.failed(fault, error)
    };
    let mut lease = match backend.lease_for(leg.write_request()).await {
        Ok(lease) => lease,
        Err(error) => return Err(fail(timed, backend.diagnose(&error), error)),
    };
    if leg.progress.may_wait() && B::is_on_replica(&lease) {
        let cause = format!("{} is a replica", node.health.id());
        return Err(timed.passed_over(GapReason::skipped(SkipReason::NoPrimary, cause)));
    }
    if let Some(surveying) = survey::before_write(leg, index)
        && let Err(reason) = surveying.await
    {
        return Err(timed.passed_over(reason));
    }
    send(leg)?;
    let (query, number) = (
        query.take().ok_or(GapReason::Cancelled)?,
        recall::before_write(leg),
    );
    let (conclusion, effects) = (B::conclusion(&mut lease), B::effects(&mut lease));
    let writing = pin!(query(lease));
    let mut written = Effects::over(effects.clone(), timed.within_span(writing)).await;
    if let Some(conclusion) = conclusion {
        written = conclusion.run(written.is_ok()).await.and(written);
    }
    match written {
        Ok(value) => {
            timed.answered();
            leg.shard.outage.as_deref().inspect(|outage| outage.end());
            if let Some(number) = number {
                Box::pin(recall::after_write(leg, node, number)).await;
            }
            Ok((value, attempt))
        }
        Err(error) => {
            let fault = timed.blame(&error).await;
            let is_unknown = backend.may_be_applied(&error, fault)
                || effects.is_some_and(|it| B::is_half_applied(&error, &it));
            let mut miss = fail(timed, fault, error);
            miss.reason = match miss.reason {
                GapReason::Failed { cause, .. } | GapReason::Overloaded { cause } if is_unknown => {
                    GapReason::OutcomeUnknown { cause }
                }
                reason => reason,
            };
            // Earlier statements of its closure may stand.
            if let Some(number) = number.filter(|_| !is_unknown) {
                Box::pin(recall::after_write(leg, node, number)).await;
            }
            Err(miss)
        }
    }
}
