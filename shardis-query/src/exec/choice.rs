//! Which node of a shard gets a call.

use std::sync::Arc;

use shardis_core::{HealthReason, HealthStatus, ReadPreference, Role, Ticket, time::Human};

use super::Access;
use crate::{
    GapReason, SkipReason,
    options::Options,
    topology::{Node, Shard},
};

/// One read in this many goes to any of its equals, or a node that was once slow would never be
/// seen to be fast again.
const EXPLORE: u32 = 32;

/// A node that has given leave for one call.
pub(crate) struct Choice<'a, B> {
    pub(crate) node: &'a Arc<Node<B>>,
    /// The node's place in its shard.
    pub(crate) index: usize,
    pub(crate) ticket: Ticket,
}

/// The nodes of a shard that a read is done with.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Tried(u64);

impl Tried {
    #[must_use]
    pub(crate) fn and(self, index: usize) -> Self {
        Self(self.0 | 1 << index)
    }

    fn has(self, index: usize) -> bool {
        self.0 & (1 << index) != 0
    }
}

/// The best node that takes the call, or else why the best one would not.
#[inline(always)]
pub(crate) fn choose<'a, B>(
    shard: &'a Shard<B>,
    options: &Options,
    access: Access,
    tried: Tried,
) -> Result<Choice<'a, B>, GapReason> {
    // The usual case, in which nothing below has anything to weigh or refuse.
    if let [node] = &shard.nodes[..]
        && !tried.has(0)
        && node.health.role() != Some(Role::Replica)
        && node.health.status() == HealthStatus::Healthy
        && let Ok(ticket) = node.health.admit()
    {
        return Ok(Choice {
            node,
            index: 0,
            ticket,
        });
    }
    weigh(shard, options, access, tried)
}

fn weigh<'a, B>(
    shard: &'a Shard<B>,
    options: &Options,
    access: Access,
    mut tried: Tried,
) -> Result<Choice<'a, B>, GapReason> {
    let take = |index: usize| {
        let node = &shard.nodes[index];
        if access == Access::Read {
            check_freshness(shard, index, options)?;
        }
        admit(node, options).map(|ticket| Choice {
            node,
            index,
            ticket,
        })
    };
    let primary_only = options.read_preference == ReadPreference::PrimaryOnly;
    if access == Access::Write || primary_only || shard.nodes.len() == 1 {
        let chosen = match shard.primary() {
            Ok(index) if tried.has(index) => Err(GapReason::Cancelled),
            primary => primary.and_then(take),
        };
        return chosen.inspect_err(|_| shard.doubt_roles());
    }
    let mut refusal = None;
    while let Some(index) = best(shard, options.read_preference, tried) {
        match take(index) {
            Ok(choice) => return Ok(choice),
            Err(reason) => refusal = refusal.or(Some(reason)),
        }
        tried = tried.and(index);
    }
    Err(refusal.unwrap_or(GapReason::Cancelled))
}

fn best<B>(shard: &Shard<B>, preference: ReadPreference, tried: Tried) -> Option<usize> {
    let primary = shard.primary().ok();
    let explore = fastrand::u32(..EXPLORE) == 0;
    let rank = |&index: &usize| {
        let (node, is_primary) = (&shard.nodes[index], Some(index) == primary);
        let status = node.health.status();
        let degraded = status == HealthStatus::Degraded;
        let class = match preference {
            ReadPreference::PreferReplica => (degraded, is_primary),
            ReadPreference::Any => (degraded, false),
            _ => (!is_primary, degraded),
        };
        let cost = if explore { 0 } else { node.cost() };
        // An unhealthy node is offered the call first, and takes it only as its one trial.
        (class, status.serves(), cost, fastrand::u8(..))
    };
    (0..shard.nodes.len())
        .filter(|index| !tried.has(*index))
        .min_by_key(rank)
}

/// Refuses a node whose rows may be older than the read allows.
fn check_freshness<B>(shard: &Shard<B>, index: usize, options: &Options) -> Result<(), GapReason> {
    let health = &shard.nodes[index].health;
    if options.read_preference == ReadPreference::PrimaryOnly
        && health.role() == Some(Role::Replica)
    {
        let cause = format!("{} is a replica", health.id());
        return Err(GapReason::skipped(SkipReason::NoPrimary, cause));
    }
    let Some(most) = options.max_lag else {
        return Ok(());
    };
    let (id, most_shown) = (health.id(), Human(most));
    let cause = match health.lag() {
        _ if health.role() != Some(Role::Replica) && shard.primary() == Ok(index) => return Ok(()),
        Some(lag) if lag <= most => return Ok(()),
        Some(lag) => format!(
            "{id} lags by {}, over the max_lag of {most_shown}",
            Human(lag)
        ),
        None => format!("the lag of {id} is unknown, and max_lag is {most_shown}"),
    };
    Err(GapReason::skipped(SkipReason::Lagging, cause))
}

pub(crate) fn admit<B>(node: &Node<B>, options: &Options) -> Result<Ticket, GapReason> {
    let health = &node.health;
    if options.availability.ignore_health && !health.in_maintenance() {
        return Ok(health.insist());
    }
    if options.availability.skip_degraded && health.status() == HealthStatus::Degraded {
        let cause = format!("degraded: {}", health.report().description());
        return Err(GapReason::skipped(SkipReason::Degraded, cause));
    }
    health.admit().map_err(|refusal| GapReason::Skipped {
        why: match refusal.reason() {
            HealthReason::Maintenance => SkipReason::Maintenance,
            _ => SkipReason::Unhealthy,
        },
        cause: refusal.to_string(),
        retry_after: refusal.retry_after(),
    })
}
