//! Keeping a read within its `max_lag`.

use std::{pin::Pin, time::Duration};

use shardis_core::{
    Role,
    time::{Human, after},
};
use tokio::time::{Instant, timeout_at};

use super::leg::Leg;
use crate::{GapReason, SkipReason};

/// The longest that a read waits for a new reading of a replica's lag.
const LONGEST_WAIT: Duration = Duration::from_secs(1);

/// The read's `max_lag`, unless it has none or the node is the primary.
#[inline]
fn limit<B>(leg: Leg<'_, B>, index: usize) -> Option<Duration> {
    let (shard, most) = (leg.shard, leg.call.options.max_lag?);
    let is_primary = shard.nodes[index].health.role() != Some(Role::Replica);
    (!is_primary || shard.primary() != Ok(index)).then_some(most)
}

/// Refuses a node that its latest probe found too far behind.
pub(super) fn check<B>(leg: Leg<'_, B>, index: usize) -> Result<(), GapReason> {
    let health = &leg.shard.nodes[index].health;
    let Some(most) = limit(leg, index) else {
        return Ok(());
    };
    let (id, most_shown) = (health.id(), Human(most));
    let cause = match health.lag() {
        Some(lag) if lag <= most => return Ok(()),
        Some(lag) => format!(
            "{id} lags by {}, over the max_lag of {most_shown}",
            Human(lag)
        ),
        None => format!("the lag of {id} is unknown, and max_lag is {most_shown}"),
    };
    health.look_into();
    Err(GapReason::skipped(SkipReason::Lagging, cause))
}

/// Just before a read is sent: the replica may have stopped since its probe. If that reading is too
/// old to vouch for it, this gives the wait for a new one.
#[inline]
pub(super) fn renew<'a, B>(
    leg: Leg<'a, B>,
    index: usize,
) -> Option<Pin<Box<impl Future<Output = Result<(), GapReason>> + use<'a, B>>>> {
    let (most, health) = (limit(leg, index)?, &leg.shard.nodes[index].health);
    let now = Instant::now();
    let unheard = leg
        .shard
        .primary()
        .ok()
        .map(|at| &leg.shard.nodes[at].health);
    let unheard = unheard.filter(|it| it.role().is_none() && it.awaits_first_probe());
    let is_within = |worst: &Duration| *worst <= most && unheard.is_none();
    if let Some(worst) = health.worst_lag(now).filter(is_within) {
        // Ahead of need, so that steady reads never wait.
        if most - worst < worst.saturating_sub(health.lag().unwrap_or_default()) {
            health.probe_soon();
        }
        return None;
    }
    Some(Box::pin(async move {
        check(leg, index)?;
        let until = after(now, LONGEST_WAIT.min(leg.time().left / 2));
        if let Some(primary) = unheard {
            let _ = timeout_at(until, primary.probe_now()).await;
        }
        // If none comes in time, the old reading fails below.
        let _ = timeout_at(until, health.probe_now()).await;
        check(leg, index)?;
        // It may have fallen behind during the wait too. A `max_lag` that is shorter than a probe
        // can only be held to as of the start.
        let (asked, now) = (now, Instant::now());
        let as_of = if now - asked < most { now } else { asked };
        if health.worst_lag(as_of).is_some_and(|worst| worst <= most) {
            return Ok(());
        }
        let (id, most) = (health.id(), Human(most));
        let cause = format!("{id} did not tell its lag in time, and max_lag is {most}");
        Err(GapReason::skipped(SkipReason::Lagging, cause))
    }))
}
