//! A shard's read: its failover, retries and hedge.

use std::{future::poll_fn, pin::pin, time::Duration};

use futures::future::{Either, select};
use shardis_core::{Backend, Fault, NodeHealth, ReadPreference, telemetry::Incident, time::after};
use tokio::time::{Instant, sleep, timeout_at};

use super::{
    attempt::{Attempt, Timed},
    choice::{Choice, Fitness, Tried, choose, fitness},
    failover, freshness,
    leg::Leg,
    miss::Miss,
    queue::take_slot,
    recall::{self, Unfit},
    work::{Outcome, Work},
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

    #[expect(
        clippy::manual_async_fn,
        reason = "an `async fn` would hold its arguments twice"
    )]
    #[inline]
    fn run(
        self,
        leg: Leg<'_, B>,
        choice: Choice<'_, B>,
    ) -> impl Future<Output = Outcome<T, B>> + Send {
        async move {
            leg.call.engine.budget.earn(leg.call.options.allowance);
            // All but one plain attempt is boxed: a fan-out has this future once for every shard.
            let first = if hedge_delay(leg, &choice).is_some() {
                Ok(choice)
            } else {
                let index = choice.index;
                // Pinned, it is built in place. Awaited by value, it would be copied twice.
                let attempt = pin!(on_node(&self.0, leg, choice));
                match attempt.await {
                    Ok(answer) => return Ok(answer),
                    Err(miss) => Err((index, miss)),
                }
            };
            Box::pin(persist(&self.0, leg, first)).await
        }
    }
}

/// When a read on the chosen node is also to be sent to another.
#[inline]
fn hedge_delay<B>(leg: Leg<'_, B>, choice: &Choice<'_, B>) -> Option<Duration> {
    let options = &leg.call.options;
    if leg.shard.nodes.len() == 1 || leg.preference() == ReadPreference::PrimaryOnly {
        return None;
    }
    let asked_for = match options.hedge {
        Hedge::After(delay) => Some(delay),
        Hedge::AtP95 => choice.node.latency.p95(),
        Hedge::Off => None,
    };
    // No caller should pay with a failure for finding out whether a node has mended.
    let rescue = choice.node.repute.is_shunned().then(|| leg.retry_limit());
    asked_for.into_iter().chain(rescue).min()
}

/// Goes on from a node that has been chosen, or from the miss of the node at a place.
async fn persist<'a, B, Fut, T>(
    query: &impl Fn(B::Lease) -> Fut,
    leg: Leg<'a, B>,
    mut next: Result<Choice<'a, B>, (usize, Miss)>,
) -> Outcome<T, B>
where
    B: Backend,
    Fut: Future<Output = Result<T, B::Error>>,
{
    let (call, budget) = (leg.call, &leg.call.engine.budget);
    // A node that has had a transient fault is asked again, but only when no other is left.
    let (mut done_with, mut asked, mut retries) = (Tried::default(), Tried::default(), 0);
    loop {
        let (index, miss) = match next {
            Ok(choice) => {
                let index = choice.index;
                let outcome = match hedge_delay(leg, &choice) {
                    Some(delay) => hedged(query, leg, choice, delay, &mut done_with).await,
                    None => on_node(query, leg, choice).await,
                };
                match outcome {
                    Ok(answer) => return Ok(answer),
                    Err(miss) => (index, miss),
                }
            }
            Err(missed) => missed,
        };
        asked = asked.and(index);
        // No other node of the moment will do better.
        if miss.is_lost_write() || matches!(miss.fault(), Some(Fault::Query | Fault::WrongRole)) {
            next = Ok(failover::choose_later(leg, miss).await?);
            (done_with, asked) = Default::default();
            continue;
        }
        let is_transient = miss.fault() == Some(Fault::Transient);
        if !is_transient {
            done_with = done_with.and(index);
        }
        let has_others = leg.preference() != ReadPreference::PrimaryOnly;
        let untried = asked.with(done_with);
        let elsewhere = (has_others && untried != done_with).then(|| choose(leg, untried).ok());
        let elsewhere = elsewhere.flatten();
        // Leaving a dead, full or shunned node is free: it does no work.
        let is_free = elsewhere.is_some() && leg.shard.nodes[index].repute.is_shunned();
        if is_transient && !is_free {
            if retries == RETRIES || !budget.spend(call.options.allowance) {
                return Err(miss);
            }
            retries += 1;
        }
        next = Ok(match elsewhere {
            Some(choice) => choice,
            None => {
                if is_transient {
                    let longest = BACKOFF * (1 << (retries - 1));
                    sleep(longest.mul_f64(0.5 + fastrand::f64() / 2.0)).await;
                }
                match choose(leg, done_with) {
                    Ok(choice) => choice,
                    Err(_) => {
                        (done_with, asked) = Default::default();
                        failover::choose_later(leg, miss).await?
                    }
                }
            }
        });
        call.engine.count(&leg.shard.id, Incident::Retry);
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
    let mut first_fitness = fitness(choice.node);
    // Also if it has been ejected, and this read is its trial.
    if choice.node.repute.is_shunned() {
        first_fitness = Fitness::Shunned;
        choice.node.repute.retried();
    }
    let mut first = pin!(on_node(query, leg, choice));
    if let Ok(outcome) = timeout_at(after(Instant::now(), delay), first.as_mut()).await {
        return outcome;
    }
    let is_worthwhile = |second: &Choice<'_, B>| match (first_fitness, fitness(second.node)) {
        (Fitness::Shunned, Fitness::Sound | Fitness::Degraded) => true,
        // Nobody asked for a hedge, and this node is no better.
        (Fitness::Shunned, _) if call.options.hedge == Hedge::Off => false,
        (first, other) => {
            other <= first
                && second.node.gate.has_room()
                && call.engine.budget.spend(call.options.allowance)
        }
    };
    // Another shunned node may be due a read too, and is no rescue.
    let places = leg.shard.nodes.iter().enumerate();
    let shunned = places.filter(|(_, node)| node.repute.is_shunned());
    let unfit = shunned.fold(others, |unfit, (index, _)| unfit.and(index));
    let second = choose(leg, unfit).or_else(|_| choose(leg, others));
    let Some(second) = second.ok().filter(is_worthwhile) else {
        return first.await;
    };
    call.engine.count(&leg.shard.id, Incident::Hedge);
    let index = second.index;
    let (first, second) = match select(first, pin!(on_node(query, leg, second))).await {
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
#[expect(
    clippy::manual_async_fn,
    reason = "an `async fn` would hold its arguments twice"
)]
#[inline]
fn on_node<B, Fut, T>(
    query: &impl Fn(B::Lease) -> Fut,
    leg: Leg<'_, B>,
    choice: Choice<'_, B>,
) -> impl Future<Output = Outcome<T, B>>
where
    B: Backend,
    Fut: Future<Output = Result<T, B::Error>>,
{
    async move {
        let node = &**choice.node;
        let mut given_up = pin!(node.health.given_up());
        let mut read = pin!(async {
            let request = || leg.read_request();
            if let Err(error) = leg.progress.awaiting(node.backend.ready(request())).await {
                return Err(Attempt::unready(choice, leg, error));
            }
            let (index, queueing) = (choice.index, take_slot(leg, choice.node));
            let has_queued = queueing.is_some();
            if let Some(queueing) = queueing {
                queueing.await?;
            }
            let mut attempt = Attempt::begin(leg, choice);
            if let Some(renewing) = freshness::renew(leg, index) {
                renewing.await?;
            }
            attempt.confirm(&leg.call.options)?;
            let timed = Timed::new(&mut attempt, leg, has_queued);
            if let Some(recalling) = recall::before_read(leg, index) {
                match recalling.await {
                    Ok(()) => {}
                    Err(Unfit::Skipped(reason)) => return Err(timed.passed_over(reason)),
                    Err(Unfit::Failed(error)) => {
                        return Err(timed.failed(node.backend.diagnose(&error), error));
                    }
                }
            }
            let mut fresh = false;
            let value = loop {
                let mut lease = match node.backend.lease_for(request()).await {
                    Ok(lease) => lease,
                    Err(error) => return Err(timed.failed(node.backend.diagnose(&error), error)),
                };
                let conclusion = B::conclusion(&mut lease);
                let mut result = timed.within_span(pin!(query(lease))).await;
                if let Some(conclusion) = conclusion {
                    result = conclusion.run(result.is_ok()).await.and(result);
                }
                let error = match result {
                    Ok(value) => break value,
                    Err(error) => error,
                };
                // A kept connection that is dead or out of date says nothing of the node as it is now.
                let fault = timed.blame(&error).await;
                if fresh || !node.backend.may_be_stale(&error) {
                    return Err(timed.failed(fault, error));
                }
                fresh = true;
            };
            timed.answered();
            Ok((value, attempt))
        });
        poll_fn(move |cx| {
            let polled = read.as_mut().poll(cx);
            if polled.is_ready() || leg.call.options.availability.ignore_health {
                return polled;
            }
            given_up
                .as_mut()
                .poll(cx)
                .map(|()| Err(ejected(&node.health)))
        })
        .await
    }
}

#[cold]
fn ejected(health: &NodeHealth) -> Miss {
    Miss::from(GapReason::Failed {
        fault: Fault::Node,
        cause: format!("ejected during the call: {}", health.report().description()),
    })
}
