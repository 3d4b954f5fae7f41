//! One shard's nodes, and which of them is its primary.

use std::sync::Arc;

use shardis_core::{Backend, Role, ShardId};

use super::{Node, Outage};
use crate::{GapReason, SkipReason};

/// As many as fit in the word in which a read notes the nodes that it has tried.
pub(crate) const MOST_NODES: usize = 64;

pub(crate) struct Shard<B> {
    pub(crate) id: ShardId,
    /// The declared primary first. Never empty, and at most [`MOST_NODES`].
    pub(crate) nodes: Vec<Arc<Node<B>>>,
    /// With a failover window.
    pub(crate) outage: Option<Arc<Outage>>,
}

impl<B> Shard<B> {
    /// The place of the node that takes writes, by the nodes' own word. Nothing is elected here.
    pub(crate) fn primary(&self) -> Result<usize, GapReason> {
        // With one node there is nothing to choose, and its server refuses what it cannot do.
        if self.nodes.len() == 1 {
            return Ok(0);
        }
        let health = |index: usize| &self.nodes[index].health;
        let places = (0..self.nodes.len()).filter(|at| self.deposer_of(*at).is_none());
        let mut claimants = places.clone().filter(|at| health(*at).claims_primary());
        match (claimants.next(), claimants.next()) {
            (Some(only), None) => Ok(only),
            (Some(one), Some(other)) => {
                let (one, other) = (health(one).id(), health(other).id());
                let cause = format!("{one} and {other} both claim to be primary; demote one");
                Err(GapReason::skipped(SkipReason::TwoPrimaries, cause))
            }
            // A primary that is down, so that its own cause is given; or else the declared one,
            // as long as it has not said otherwise.
            (None, _) => {
                let former = places.filter(|at| health(*at).role() == Some(Role::Primary));
                let last = former.min_by_key(|at| !health(*at).status().serves());
                let declared = health(0).role().is_none().then_some(0);
                last.or(declared).ok_or_else(|| self.lack_of_primary())
            }
        }
    }

    fn lack_of_primary(&self) -> GapReason {
        let deposed =
            |at: usize| Some((self.nodes[at].health.id(), self.deposer_of(at)?.health.id()));
        let cause = match (0..self.nodes.len()).find_map(deposed) {
            Some((old, new)) => format!("{old} claims to be primary, but {new} is of a later term"),
            None => "no node claims to be primary".into(),
        };
        GapReason::skipped(SkipReason::NoPrimary, cause)
    }

    /// With a failover window: the node which shows that this primary has been replaced.
    pub(crate) fn deposer_of(&self, index: usize) -> Option<&Node<B>> {
        let health = &self.nodes[index].health;
        if self.outage.is_none() || health.role() != Some(Role::Primary) {
            return None;
        }
        let deposer = self.nodes.iter().find(|it| it.health.outranks(health));
        deposer.map(|node| &**node)
    }

    /// The node that has the better claim to be primary than this one, if there is such a rival. A
    /// primary that was replaced while it was away has missed writes, or has lost everything.
    pub(crate) fn successor_of(&self, index: usize) -> Option<&Node<B>> {
        let health = &self.nodes[index].health;
        if health.role() != Some(Role::Primary) {
            return None;
        }
        let rank = |node: &Node<B>| (!node.health.claims_primary(), node.health.rank());
        let standing = self
            .nodes
            .iter()
            .zip(0..)
            .filter(|(_, at)| self.deposer_of(*at).is_none());
        let rivals = standing
            .map(|(it, _)| it)
            .filter(|it| it.health.claims_primary());
        let best = rivals.min_by_key(|node| rank(node))?;
        (rank(best) < rank(&self.nodes[index])).then_some(best)
    }

    /// After trouble with the primary: asks for probes, so that a promotion is soon seen.
    pub(crate) fn doubt_roles(&self)
    where
        B: Backend,
    {
        if self.nodes.len() > 1 {
            for node in &self.nodes {
                node.backend.doubt_role();
                node.health.doubt_role();
            }
        }
    }
}

impl<B> Clone for Shard<B> {
    fn clone(&self) -> Self {
        Self {
            id: self.id.clone(),
            nodes: self.nodes.clone(),
            outage: self.outage.clone(),
        }
    }
}
