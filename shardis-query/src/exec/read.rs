//! A shard's read: its failover, retries and hedge.

use std::{pin::pin, time::Duration};

use futures::future::{Either, select};
use shardis_core::{
    Backend, Fault, HealthStatus, LeaseRequest, ReadPreference, telemetry::Incident, time::after,
};
use tokio::time::{Instant, sleep, timeout_at};
use tracing::Instrument;

use super::{
    attempt::{Attempt, Timed},
    choice::{Choice, Tried, choose},
    leg::{Leg, Outcome, Work},
    miss::Miss,
};
use crate::{GapReason, Hedge};

/// How often a read is run again after a transient fault.
const RETRIES: u32 = 3;
/// The longest wait before the first retry. It doubles for each one after.
const BACKOFF: Duration = Duration::from_millis(10);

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

    async fn run(self, leg: Leg<'_, B>, mut choice: Choice<'_, B>) -> Outcome<T, B> {
        let (call, budget) = (leg.call, &leg.call.engine.budget);
        let (mut tried, mut retries) = (Tried::default(), 0);
        budget.earn(call.options.allowance);
        loop {
            let index = choice.index;
            let delay = match call.options.hedge {
                _ if call.options.read_preference == ReadPreference::PrimaryOnly => None,
                Hedge::After(delay) => Some(delay),
                Hedge::AtP95 => choice.node.latency.p95(),
                Hedge::Off => None,
            };
            let outcome = match delay.filter(|_| leg.shard.nodes.len() > 1) {
                // Boxed, since it holds two attempts and most reads need room for one.
                Some(delay) => Box::pin(hedged(&self.0, leg, choice, delay, &mut tried)).await,
                None => unless_ejected(&self.0, leg, choice).await,
            };
            let Err(miss) = outcome else {
                return outcome;
            };
            match miss.fault() {
                Some(Fault::Transient)
                    if retries < RETRIES && budget.spend(call.options.allowance) =>
                {
                    let longest = BACKOFF * (1 << retries);
                    Box::pin(sleep(longest.mul_f64(0.5 + fastrand::f64() / 2.0))).await;
                    retries += 1;
                }
                Some(Fault::Transient | Fault::Query | Fault::WrongRole) => return Err(miss),
                // Not charged to the budget: the node that is left behind does no work.
                _ => tried = tried.and(index),
            }
            match choose(leg.shard, &call.options, call.access, tried) {
                Ok(next) => choice = next,
                Err(_) => return Err(miss),
            }
            call.engine.count(&leg.shard.id, Incident::Retry);
        }
    }
}

/// Reads on the chosen node, and after `delay` on another too. If both fail, the first one's miss
/// stands: a replica's "no such row" may only be its lag.
async fn hedged<B, Fut, T>(
    query: &impl Fn(B::Lease) -> Fut,
    leg: Leg<'_, B>,
    choice: Choice<'_, B>,
    delay: Duration,
    tried: &mut Tried,
) -> Outcome<T, B>
where
    B: Backend,
    Fut: Future<Output = Result<T, B::Error>>,
{
    let (call, others) = (leg.call, tried.and(choice.index));
    let degraded = |choice: &Choice<'_, B>| choice.node.health.status() == HealthStatus::Degraded;
    let first_degraded = degraded(&choice);
    let mut first = pin!(unless_ejected(query, leg, choice));
    if let Ok(outcome) = timeout_at(after(Instant::now(), delay), first.as_mut()).await {
        return outcome;
    }
    let second = choose(leg.shard, &call.options, call.access, others).ok();
    let affordable = |second: &Choice<'_, B>| {
        second.node.gate.has_room() && call.engine.budget.spend(call.options.allowance)
    };
    let second = second.filter(|second| first_degraded || !degraded(second));
    let Some(second) = second.filter(affordable) else {
        return first.await;
    };
    call.engine.count(&leg.shard.id, Incident::Hedge);
    let index = second.index;
    let (first, second) = match select(first, pin!(unless_ejected(query, leg, second))).await {
        Either::Left((Ok(answer), _)) | Either::Right((Ok(answer), _)) => return Ok(answer),
        // A replica that lags may still have the row that the first node says is gone.
        Either::Left((Err(miss), _)) if miss.is_fatal(call.access) => return Err(miss),
        Either::Left((Err(miss), second)) => (Err(miss), second.await),
        Either::Right((Err(miss), first)) => (first.await, Err(miss)),
    };
    if !matches!(&second, Err(miss) if matches!(miss.fault(), Some(Fault::Query | Fault::Transient)))
    {
        *tried = tried.and(index);
    }
    first.or_else(|miss| second.map_err(|_| miss))
}

/// Reads on one node, and stops waiting for it if a probe ejects it.
async fn unless_ejected<B, Fut, T>(
    query: &impl Fn(B::Lease) -> Fut,
    leg: Leg<'_, B>,
    choice: Choice<'_, B>,
) -> Outcome<T, B>
where
    B: Backend,
    Fut: Future<Output = Result<T, B::Error>>,
{
    let health = &choice.node.health;
    tokio::select! {
        biased;
        outcome = on_node(query, leg, choice) => outcome,
        () = health.given_up(), if !leg.call.options.availability.ignore_health => {
            Err(Miss::from(GapReason::Failed {
                fault: Fault::Node,
                cause: format!("ejected during the call: {}", health.report().description()),
            }))
        }
    }
}

async fn on_node<B, Fut, T>(
    query: &impl Fn(B::Lease) -> Fut,
    leg: Leg<'_, B>,
    choice: Choice<'_, B>,
) -> Outcome<T, B>
where
    B: Backend,
    Fut: Future<Output = Result<T, B::Error>>,
{
    let (backend, options) = (&*choice.node.backend, &leg.call.options);
    let request = LeaseRequest::read().with_preference(options.read_preference);
    let request = request.with_max_lag(options.max_lag);
    let mut attempt = Attempt::enter(leg, choice).await?;
    let timed = Timed::new(&mut attempt, leg);
    let mut fresh = false;
    let value = loop {
        let lease = match backend.lease_for(request).await {
            Ok(lease) => lease,
            Err(error) => return Err(timed.failed(backend.diagnose(&error), error)),
        };
        let error = match query(lease).instrument(timed.span()).await {
            Ok(value) => break value,
            Err(error) => error,
        };
        // A kept connection that died while idle says nothing of the node as it is now.
        let fault = backend.diagnose(&error);
        if fresh || fault != Fault::Node || !backend.may_be_stale(&error) {
            return Err(timed.failed(fault, error));
        }
        fresh = true;
    };
    timed.answered();
    Ok((value, attempt))
}
