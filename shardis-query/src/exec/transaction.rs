//! A transaction on one shard, run until it has committed once or cannot.

use std::{future::pending, pin::pin, time::Duration};

use futures::{
    FutureExt,
    future::{Either, select},
};
use shardis_core::{
    CommitError, Fault, Isolation, Key, Setback, Transactional, telemetry::Incident, time::after,
};
use tokio::time::{Instant, sleep};

use super::{
    Call,
    attempt::Timed,
    choice::{Choice, Tried, choose},
    failover,
    leg::Leg,
    miss::Miss,
    progress::{Phase, Progress},
    recall,
    settle::settle,
    single::{fail, owner},
    survey, write,
};
use crate::{Error, GapReason};

/// The longest wait before the first rerun. It doubles for each one after, up to the second figure.
const BACKOFF: (Duration, Duration) = (Duration::from_millis(4), Duration::from_millis(250));
/// A commit that is not answered by then is settled meanwhile: its connection may have died in silence.
const SILENCE: Duration = Duration::from_secs(1);
const NO_REPLY: &str = "the commit got no reply";

pub(crate) async fn transaction<B, T, E, Fut>(
    call: &Call<B>,
    key: &Key<'_>,
    isolation: Option<Isolation>,
    body: impl FnMut(B::Transaction) -> Fut,
) -> Result<Result<T, E>, Error>
where
    B: Transactional,
    Fut: Future<Output = Result<T, E>>,
{
    let (shard, progress) = (owner(call, key)?, &Progress::new(true));
    progress.let_wait(shard.outage.is_some());
    let leg = Leg {
        call,
        shard,
        progress,
    };
    let running = pin!(persist(leg, isolation, body));
    let miss = match call.bound(running).await {
        Ok(Ok(result)) => {
            call.end_answered(Instant::now());
            return Ok(result);
        }
        Ok(Err(miss)) => miss,
        Err(stop) => call.cut_short(progress, stop).into(),
    };
    Err(fail(call, shard, miss))
}

/// A try that did not commit.
struct Failure<E> {
    miss: Miss,
    /// What the closure made of it.
    own: Option<E>,
    /// How many reruns such failures are worth.
    reruns: u32,
}

impl<E> From<Miss> for Failure<E> {
    fn from(miss: Miss) -> Self {
        let reruns = match (&miss.reason, miss.fault()) {
            (GapReason::Skipped { .. }, _) => 1,
            (_, fault) => fault.map_or(0, |fault| Setback::new(fault, "").reruns()),
        };
        Self {
            miss,
            own: None,
            reruns,
        }
    }
}

async fn persist<B, T, E, Fut>(
    leg: Leg<'_, B>,
    isolation: Option<Isolation>,
    mut body: impl FnMut(B::Transaction) -> Fut,
) -> Result<Result<T, E>, Miss>
where
    B: Transactional,
    Fut: Future<Output = Result<T, E>>,
{
    let (call, mut reruns, mut on_trust) = (leg.call, 0_u32, 0);
    loop {
        let choice = match choose(leg, Tried::default()) {
            Ok(choice) => choice,
            Err(reason) => Box::pin(failover::choose_later(leg, reason.into())).await?,
        };
        let Failure {
            miss,
            own,
            reruns: worth,
        } = match once(leg, choice, isolation, &mut body).await {
            Ok(result) => return Ok(result),
            Err(failure) => failure,
        };
        leg.progress.set(Phase::Unsent);
        on_trust += u32::from(worth != u32::MAX);
        let (fault, longest) = (
            miss.fault(),
            BACKOFF.1.min(BACKOFF.0 * (1 << reruns.min(8))),
        );
        let pause = longest.mul_f64(0.25 + fastrand::f64() * 0.75);
        if worth != u32::MAX && on_trust > worth {
            return own.map(Err).ok_or(miss);
        }
        if after(Instant::now(), pause) >= call.deadline {
            return own.filter(|_| worth != u32::MAX).map(Err).ok_or(miss);
        }
        // One connection that has broken is no outage.
        let lacks_primary = matches!(fault, Some(Fault::Node | Fault::WrongRole)) && reruns > 0;
        match lacks_primary && leg.progress.may_wait() {
            true => Box::pin(failover::wait(leg, miss)).await?,
            false => sleep(pause).await,
        }
        reruns = reruns.saturating_add(1);
        call.span.record("reruns", i64::from(reruns));
        let class = fault.unwrap_or(Fault::Node).as_str();
        call.engine.count(&leg.shard.id, Incident::Rerun(class));
    }
}

async fn once<B, T, E, Fut>(
    leg: Leg<'_, B>,
    choice: Choice<'_, B>,
    isolation: Option<Isolation>,
    body: &mut impl FnMut(B::Transaction) -> Fut,
) -> Result<Result<T, E>, Failure<E>>
where
    B: Transactional,
    Fut: Future<Output = Result<T, E>>,
{
    let (mut index, backend) = (choice.index, &choice.node.backend);
    let mut lost = pin!(failover::lost(leg, index));
    let (mut attempt, has_queued) = unless(write::enter(leg, choice), &mut lost).await??;
    let timed = Timed::new(&mut attempt, leg, has_queued);
    let set_back = |timed: Timed<'_, B>, setback: Setback, own| {
        write::doubt_roles(leg, setback.fault());
        let miss = timed.set_back(setback.fault(), setback.cause());
        Failure {
            miss,
            own,
            reruns: setback.reruns(),
        }
    };
    let failed = |timed: Timed<'_, B>, error| {
        let (fault, is_stale) = (backend.diagnose(&error), backend.may_be_stale(&error));
        write::doubt_roles(leg, fault);
        let mut failure = Failure::from(timed.failed(fault, error));
        failure.reruns = failure.reruns.max(is_stale.into());
        failure
    };
    let begun = unless(backend.begin(leg.write_request(), isolation), &mut lost).await?;
    let (transaction, control, receipt) = match begun {
        Ok(begun) => begun,
        Err(error) => return Err(failed(timed, error)),
    };
    if let Some(surveying) = survey::before_write(leg, index)
        && let Err(reason) = surveying.await
    {
        return Err(timed.passed_over(reason).into());
    }
    let cut_off = pin!(
        backend
            .cut_off()
            .map(|()| silent("the server went silent").into())
    );
    let mut lost = select(lost, cut_off).map(|it| it.factor_first().0);
    let result = unless(timed.within_span(pin!(body(transaction))), &mut lost).await?;
    let value = match result {
        Ok(value) => value,
        Err(own) => {
            if let Some(setback) = unless(backend.roll_back(control), &mut lost).await? {
                return Err(set_back(timed, setback, Some(own)));
            }
            timed.answered();
            attempt.succeeded(Instant::now());
            return Ok(Err(own));
        }
    };

    write::send(leg)?;
    let number = recall::before_write(leg);
    let meanwhile = async {
        let Some(receipt) = &receipt else {
            return pending().await;
        };
        sleep(SILENCE).await;
        match Box::pin(settle(leg, receipt)).await {
            Some(settled) => settled,
            None => pending().await,
        }
    };
    let committed = match select(pin!(backend.commit(control)), pin!(meanwhile)).await {
        Either::Left((committed, _)) => Ok(committed),
        Either::Right((settled, _)) => Err(settled),
    };
    if let Ok(Err(CommitError::Aborted(_) | CommitError::Refused(_))) | Err((false, _)) = committed
    {
        recall::after_refusal(leg, number);
    }
    let (miss, settled) = match committed {
        Ok(Ok(())) => {
            timed.answered();
            attempt.succeeded(Instant::now());
            (None, None)
        }
        Ok(Err(CommitError::Aborted(setback))) => return Err(set_back(timed, setback, None)),
        Ok(Err(CommitError::Refused(error))) => return Err(failed(timed, error)),
        Ok(Err(CommitError::InDoubt(error))) => {
            let miss = failed(timed, error).miss;
            let settled = match &receipt {
                Some(receipt) => Box::pin(settle(leg, receipt)).await,
                None => None,
            };
            (Some(miss), settled)
        }
        Ok(Err(_)) => (Some(timed.passed_over(silent(NO_REPLY))), None),
        Err(settled) => (Some(timed.passed_over(silent(NO_REPLY))), Some(settled)),
    };
    if let Some(mut miss) = miss {
        let outcome = match settled {
            Some((true, _)) => "committed",
            Some((false, _)) => "rolled_back",
            None => "unknown",
        };
        leg.call.span.record("settled", outcome);
        leg.call
            .engine
            .count(&leg.shard.id, Incident::Settled(outcome));
        match (settled, &mut miss.reason) {
            (Some((true, primary)), _) => index = primary,
            (None, GapReason::Failed { cause, .. } | GapReason::Overloaded { cause }) => {
                let cause = std::mem::take(cause);
                miss.reason = GapReason::OutcomeUnknown { cause };
                return Err(miss.into());
            }
            _ => return Err(miss.into()),
        }
    }
    leg.shard.outage.as_deref().inspect(|outage| outage.end());
    if let Some(number) = number {
        Box::pin(recall::after_write(leg, &leg.shard.nodes[index], number)).await;
    }
    Ok(Ok(value))
}

fn silent(cause: &str) -> GapReason {
    let (fault, cause) = (Fault::Node, cause.into());
    GapReason::Failed { fault, cause }
}

/// Runs `work`, unless its node is `lost` first.
async fn unless<T>(
    work: impl Future<Output = T>,
    lost: &mut (impl Future<Output = Miss> + Unpin),
) -> Result<T, Miss> {
    match select(pin!(work), lost).await {
        Either::Left((output, _)) => Ok(output),
        Either::Right((miss, _)) => Err(miss),
    }
}
