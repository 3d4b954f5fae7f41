//! Looking at a whole shard before trusting a primary that may have been replaced unnoticed.

use std::{pin::Pin, sync::atomic::Ordering::Relaxed, time::Duration};

use futures::future::join_all;
use shardis_core::{Backend, Role};
use tokio::time::{Instant, timeout};

use super::leg::Leg;
use crate::{GapReason, SkipReason};

/// The longest that a call waits to hear of a node, if it can do without that.
const LONGEST_WAIT: Duration = Duration::from_secs(1);

pub(super) fn patience<B>(leg: Leg<'_, B>) -> Duration {
    LONGEST_WAIT.min(leg.time().left / 2)
}

/// With a failover window, once a write has its connection. If the server is new to this process, or
/// has restarted, this gives the wait for the other nodes' word that it still leads.
#[inline]
pub(super) fn before_write<'a, B: Backend>(
    leg: Leg<'a, B>,
    index: usize,
) -> Option<Pin<Box<impl Future<Output = Result<(), GapReason>> + use<'a, B>>>> {
    let (shard, node) = (leg.shard, &leg.shard.nodes[index]);
    if shard.outage.is_none() || shard.nodes.len() == 1 {
        return None;
    }
    let incarnation = node.backend.incarnation();
    (node.surveyed.load(Relaxed) != incarnation).then(|| {
        Box::pin(async move {
            let all = shard.nodes.iter().map(|it| &it.health).enumerate();
            // A known primary has been weighed already, and may be frozen.
            let unsure = all.filter(|(at, it)| {
                *at == index || (it.role() != Some(Role::Primary) && it.status().serves())
            });
            let probes = join_all(unsure.map(|(_, health)| health.probe_now()));
            let _ = timeout(patience(leg), probes).await;
            node.surveyed.store(incarnation, Relaxed);
            if shard.primary()? == index {
                return Ok(());
            }
            let cause = format!("{} has been replaced as the primary", node.health.id());
            Err(GapReason::skipped(SkipReason::NoPrimary, cause))
        })
    })
}

/// Whether every node in use answers a new probe, and none has come as far as this term.
pub(super) async fn lacks_term<B>(leg: Leg<'_, B>, term: u64) -> bool {
    let all = leg.shard.nodes.iter().map(|node| &node.health);
    let (mut all, asked) = (all.filter(|it| !it.in_maintenance()), Instant::now());
    let probes = join_all(all.clone().map(|health| health.probe_now()));
    let _ = timeout(patience(leg), probes).await;
    all.all(|it| it.term() < term && it.latest_pass().is_some_and(|(began, _)| began >= asked))
}
