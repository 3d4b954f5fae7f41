//! Waiting out the loss of a shard's primary.

use std::{future::pending, sync::atomic::Ordering::Relaxed, time::Duration};

use futures::future::join_all;
use shardis_core::{
    Backend, Fault, HealthReason, Role,
    telemetry::Incident,
    time::{Human, after},
};
use tokio::time::{Instant, sleep, timeout_at};
use tracing::Span;

use super::{
    choice::{Choice, Tried, choose, foresee},
    leg::Leg,
    miss::Miss,
    progress::Phase,
    trace::wait_span,
};
use crate::{
    GapReason, SkipReason,
    topology::{Outage, Shard},
};

/// How often the first waiting call looks at the shard.
const LOOK: Duration = Duration::from_millis(20);
/// After the window, how long a call waits for a probe that it has started itself.
const GLANCE: Duration = Duration::from_millis(100);
/// How long a call may be under way before it has its shard probed.
const SUSPICION: Duration = Duration::from_millis(250);
/// For how many milliseconds each waiting call lets others have a busy new primary.
const YIELDS: u32 = 5;

/// Whether another primary might do better.
fn is_for_want_of_primary<B>(shard: &Shard<B>, miss: &Miss) -> bool {
    match &miss.reason {
        GapReason::Skipped {
            why: SkipReason::Unhealthy,
            ..
        } => {
            let primary = &shard.nodes[shard.primary().unwrap_or(0)];
            primary.health.report().reason() != HealthReason::Misconfigured
        }
        GapReason::Skipped {
            why: SkipReason::Degraded | SkipReason::WriteLost,
            ..
        } => false,
        GapReason::Skipped { .. } => true,
        _ => matches!(miss.fault(), Some(Fault::Node | Fault::WrongRole)),
    }
}

/// Has every node probed, unless it just was. Says whether that started any probe.
pub(super) fn hurry<B: Backend>(shard: &Shard<B>) -> bool {
    let mut has_started = false;
    for node in &shard.nodes {
        node.backend.doubt_role();
        has_started |= node.health.probe_soon();
    }
    has_started
}

/// Whether there is a primary, which has passed a probe since a call last failed to reach one.
fn is_led<B>(shard: &Shard<B>, outage: &Outage) -> bool {
    let Ok(index) = shard.primary() else {
        return false;
    };
    let health = &shard.nodes[index].health;
    let passed = health.latest_pass().map(|(began, _)| began);
    if health.role() == Some(Role::Replica) || passed.is_none() || passed <= outage.missed(index) {
        return false;
    }
    health.readmit();
    health.status().serves()
}

/// A place among the waiting calls.
struct Waiter<'a, B> {
    leg: Leg<'a, B>,
    outage: &'a Outage,
    span: Span,
    outcome: &'static str,
}

impl<B> Waiter<'_, B> {
    fn count(&self, change: i64) {
        let telemetry = self.leg.call.engine.tracker.telemetry();
        telemetry.waiting(&self.leg.shard.id, change);
    }
}

impl<B> Drop for Waiter<'_, B> {
    fn drop(&mut self) {
        self.outage.waiting.fetch_sub(1, Relaxed);
        self.count(-1);
        self.span.record("outcome", self.outcome);
        let (engine, shard) = (&self.leg.call.engine, &self.leg.shard.id);
        engine.count(shard, Incident::Waited(self.outcome));
    }
}

/// After a miss with nothing applied. Ends well once another try is worthwhile, and else with a miss.
pub(super) async fn wait<B: Backend>(leg: Leg<'_, B>, miss: Miss) -> Result<(), Miss> {
    let (call, shard) = (leg.call, leg.shard);
    let outage = shard.outage.as_deref().filter(|_| leg.progress.may_wait());
    let Some(outage) = outage.filter(|_| is_for_want_of_primary(shard, &miss)) else {
        return Err(miss);
    };
    leg.progress.set(Phase::Unsent);
    let passes = shard
        .nodes
        .iter()
        .filter_map(|node| node.health.latest_pass());
    let led = passes
        .filter_map(|(began, leads)| leads.then_some(began))
        .max();
    let primary = shard.primary().ok().map(|at| &shard.nodes[at]);
    let ejected = primary.and_then(|node| node.health.outage_since());
    // A node that was only passed over may be the one to try next, but not at once.
    let has_tried = miss.fault().is_some() || is_led(shard, outage);
    let window = call.options.failover_window;
    let mut until = after(
        outage.note(shard.primary().ok().filter(|_| has_tried), led, ejected),
        window,
    );
    if hurry(shard) {
        until = until.max(after(Instant::now(), GLANCE.min(window)));
    }
    let is_full = outage.waiting.fetch_add(1, Relaxed) >= call.snapshot.limits.queued;
    let mut waiter = Waiter {
        span: wait_span(&call.span, &shard.id),
        outcome: if is_full { "refused" } else { "expired" },
        leg,
        outage,
    };
    waiter.count(1);
    if is_full {
        let (most, window) = (call.snapshot.limits.queued, Human(window));
        let cause = format!("{most} calls wait for a primary, in a failover window of {window}");
        return Err(GapReason::Overloaded { cause }.into());
    }
    let in_turn = async {
        let _turn = outage.turn.lock().await;
        while !is_led(shard, outage) {
            hurry(shard);
            sleep(LOOK).await;
        }
        let is_busy = || {
            shard
                .primary()
                .is_ok_and(|at| !shard.nodes[at].gate.has_room())
        };
        for _ in (0..YIELDS).take_while(|_| is_busy()) {
            sleep(Duration::from_millis(1)).await;
        }
    };
    let is_late = Instant::now() >= until;
    let has_come = is_late || timeout_at(until.min(leg.deadline()), in_turn).await.is_ok();
    if (!has_come || is_late) && (!is_led(shard, outage) || Instant::now() >= leg.deadline()) {
        return Err(miss);
    }
    waiter.outcome = "resumed";
    Ok(())
}

/// As [`wait`], and then chooses a node.
pub(super) async fn choose_later<B: Backend>(
    leg: Leg<'_, B>,
    mut miss: Miss,
) -> Result<Choice<'_, B>, Miss> {
    loop {
        wait(leg, miss).await?;
        match choose(leg, Tried::default()) {
            Ok(choice) => return Ok(choice),
            Err(reason) => miss = reason.into(),
        }
    }
}

/// Before a call on many shards sends anything: the wait for those that lack a node, if any does.
pub(super) fn wait_for_all<'a, B: Backend>(
    legs: impl Iterator<Item = Leg<'a, B>>,
) -> Option<impl Future<Output = ()>> {
    let waits = legs.filter_map(|leg| Some(wait(leg, foresee(leg).err()?.into())));
    let waits = Vec::from_iter(waits);
    (!waits.is_empty()).then_some(async { drop(join_all(waits).await) })
}

/// Ends if the primary at this place, which a call is using, is ejected or replaced meanwhile. A
/// frozen one gives no error.
pub(super) async fn lost<B: Backend>(leg: Leg<'_, B>, index: usize) -> Miss {
    let (shard, health) = (leg.shard, &leg.shard.nodes[index].health);
    let replaced = async {
        if shard.outage.is_none() {
            return pending().await;
        }
        // A call that is merely long must not keep the probes busy.
        let mut pause = SUSPICION;
        loop {
            sleep(pause).await;
            if shard.primary().is_ok_and(|primary| primary != index) {
                return;
            }
            hurry(shard);
            let is_heard = |(began, _): (Instant, _)| began.elapsed() < SUSPICION * 3;
            pause = if health.latest_pass().is_some_and(is_heard) {
                SUSPICION * 2
            } else {
                SUSPICION
            };
        }
    };
    let ejected = async {
        match leg.call.options.availability.ignore_health {
            true => pending().await,
            false => health.given_up().await,
        }
    };
    let cause = tokio::select! {
        biased;
        () = ejected => format!("ejected during the call: {}", health.report().description()),
        () = replaced => "replaced as the primary during the call".into(),
    };
    let fault = Fault::Node;
    GapReason::Failed { fault, cause }.into()
}
