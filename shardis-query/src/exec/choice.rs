//! Which node of a shard gets a call.

use std::sync::Arc;

use shardis_core::{Backend, HealthReason, HealthStatus, ReadPreference, Role, Ticket};

use super::{Access, freshness, leg::Leg, queue::refused};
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
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Tried(u64);

impl Tried {
    #[must_use]
    pub(crate) fn and(self, index: usize) -> Self {
        Self(self.0 | 1 << index)
    }

    #[must_use]
    pub(crate) fn with(self, others: Self) -> Self {
        Self(self.0 | others.0)
    }

    fn has(self, index: usize) -> bool {
        self.0 & (1 << index) != 0
    }
}

/// The best node that takes the call, or else why the best one would not.
#[inline(always)]
pub(crate) fn choose<B: Backend>(
    leg: Leg<'_, B>,
    tried: Tried,
) -> Result<Choice<'_, B>, GapReason> {
    // The usual case, in which nothing below has anything to weigh or refuse.
    if let [node] = &leg.shard.nodes[..]
        && !tried.has(0)
        && node.health.role() != Some(Role::Replica)
        && node.health.status() == HealthStatus::Healthy
        && node.gate.has_room()
        && let Ok(ticket) = node.health.admit()
    {
        return Ok(Choice {
            node,
            index: 0,
            ticket,
        });
    }
    weigh(leg, tried, |node| {
        let refusal = (!node.gate.has_room()).then(|| node.gate.refusal(leg.time()));
        refusal
            .flatten()
            .map_or(Ok(()), |cause| Err(refused(leg, cause)))
    })
}

/// For a leg that is to start later: the node that is fit for it now, or why none is. It takes
/// nothing, and leaves the load aside, since by then all may have changed.
pub(crate) fn foresee<B: Backend>(leg: Leg<'_, B>) -> Result<&Node<B>, GapReason> {
    weigh(leg, Tried::default(), |_| Ok(())).map(|choice| &**choice.node)
}

fn weigh<B: Backend>(
    leg: Leg<'_, B>,
    mut tried: Tried,
    check_load: impl Fn(&Node<B>) -> Result<(), GapReason>,
) -> Result<Choice<'_, B>, GapReason> {
    let (shard, options, access) = (leg.shard, &leg.call.options, leg.call.access);
    let primary_only = leg.preference() == ReadPreference::PrimaryOnly;
    let take = |index: usize| {
        let node = &shard.nodes[index];
        if access == Access::Read {
            if primary_only && node.health.role() == Some(Role::Replica) {
                let cause = format!("{} is a replica", node.health.id());
                return Err(GapReason::skipped(SkipReason::NoPrimary, cause));
            }
            let is_empty = node.health.rank().0;
            if let Some(other) = shard
                .successor_of(index)
                .filter(|it| is_empty && !it.health.rank().0)
            {
                let (own, other) = (node.health.id(), other.health.id());
                let cause = format!("{own} is empty, and claims to be primary beside {other}");
                return Err(GapReason::skipped(SkipReason::TwoPrimaries, cause));
            }
            freshness::check(leg, index)?;
        }
        let ticket = admit(node, options)?;
        check_load(node)?;
        Ok(Choice {
            node,
            index,
            ticket,
        })
    };
    if access == Access::Write || primary_only || shard.nodes.len() == 1 {
        let chosen = match shard.primary() {
            Ok(index) if tried.has(index) => Err(GapReason::Cancelled),
            primary => primary.and_then(take),
        };
        if matches!(&chosen, Err(reason) if !matches!(reason, GapReason::Overloaded { .. })) {
            shard.doubt_roles();
        }
        return chosen;
    }
    let mut refusal = None;
    while let Some(index) = best(shard, options.read_preference, tried) {
        match take(index) {
            Ok(choice) => return Ok(choice),
            // That a node is full says more than that another is out: the shard is serving.
            Err(reason @ GapReason::Overloaded { .. }) => refusal = Some(reason),
            Err(reason) => refusal = refusal.or(Some(reason)),
        }
        tried = tried.and(index);
    }
    Err(refusal.unwrap_or(GapReason::Cancelled))
}

/// How much a read would rather avoid a node.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Fitness {
    Sound,
    Degraded,
    Shunned,
}

pub(super) fn fitness<B>(node: &Node<B>) -> Fitness {
    match node.health.status() {
        // It is offered the call first, and takes it only as its one trial.
        HealthStatus::Unhealthy => Fitness::Sound,
        _ if node.repute.is_shunned() => Fitness::Shunned,
        HealthStatus::Degraded => Fitness::Degraded,
        _ => Fitness::Sound,
    }
}

fn best<B>(shard: &Shard<B>, preference: ReadPreference, tried: Tried) -> Option<usize> {
    let primary = shard.primary().ok();
    let explore = fastrand::u32(..EXPLORE) == 0;
    let rank = |&index: &usize| {
        let (node, is_primary) = (&shard.nodes[index], Some(index) == primary);
        let (fitness, cost) = match fitness(node) {
            // Only a read can show that it has mended, so what reads have found is set aside.
            Fitness::Shunned if node.repute.is_due() => match node.health.is_impaired() {
                true => (Fitness::Degraded, 0),
                false => (Fitness::Sound, 0),
            },
            fitness if explore => (fitness, 0),
            fitness => (fitness, node.cost()),
        };
        let unwanted = match preference {
            ReadPreference::PreferReplica => is_primary,
            ReadPreference::Any => false,
            _ => !is_primary,
        };
        let serves = node.health.status().serves();
        let is_replaced = shard.successor_of(index).is_some() || shard.deposer_of(index).is_some();
        (
            is_replaced,
            fitness,
            unwanted,
            serves,
            cost,
            fastrand::u8(..),
        )
    };
    (0..shard.nodes.len())
        .filter(|index| !tried.has(*index))
        .min_by_key(rank)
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
