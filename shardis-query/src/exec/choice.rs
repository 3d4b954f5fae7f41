//! Which node of a shard gets a call.

use std::sync::Arc;

use shardis_core::{HealthStatus, Ticket};

use super::Access;
use crate::{
    GapReason, SkipReason,
    options::Options,
    topology::{Node, Shard},
};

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
    pub(crate) fn add(&mut self, index: usize) {
        self.0 |= 1 << index;
    }

    fn has(self, index: usize) -> bool {
        self.0 & (1 << index) != 0
    }
}

/// The first node that takes the call, or else why the first one would not.
pub(crate) fn choose<'a, B>(
    shard: &'a Shard<B>,
    options: &Options,
    access: Access,
    tried: Tried,
) -> Result<Choice<'a, B>, GapReason> {
    let eligible = match access {
        Access::Read => shard.nodes.len(),
        Access::Write => 1,
    };
    let mut refusal = None;
    for (index, node) in shard.nodes.iter().enumerate().take(eligible) {
        if tried.has(index) {
            continue;
        }
        match admit(node, options) {
            Ok(ticket) => {
                return Ok(Choice {
                    node,
                    index,
                    ticket,
                });
            }
            Err(reason) => refusal = refusal.or(Some(reason)),
        }
    }
    Err(refusal.unwrap_or(GapReason::Cancelled))
}

pub(crate) fn admit<B>(node: &Node<B>, options: &Options) -> Result<Ticket, GapReason> {
    let health = &node.health;
    if options.availability.ignore_health {
        return Ok(health.insist());
    }
    if options.availability.skip_degraded && health.status() == HealthStatus::Degraded {
        return Err(GapReason::Skipped {
            why: SkipReason::Degraded,
            cause: format!("degraded: {}", health.report().description()),
            retry_after: None,
        });
    }
    health.admit().map_err(|refusal| GapReason::Skipped {
        why: SkipReason::Unhealthy,
        cause: refusal.to_string(),
        retry_after: refusal.retry_after(),
    })
}
