//! Keeping a session's reads at or after its writes.

use std::pin::Pin;

use shardis_core::{Backend, LogStatus};
use tokio::time::timeout;

use super::{
    leg::Leg,
    survey::{self, patience},
};
use crate::{
    GapReason, SkipReason,
    marks::{Begun, Finding, Mark},
    topology::Node,
};

pub(super) enum Unfit<E> {
    Skipped(GapReason),
    Failed(E),
}

type Fitness<B> = Result<(), Unfit<<B as Backend>::Error>>;

fn seek<B>(leg: Leg<'_, B>, mark: Mark, log: &LogStatus) -> Finding {
    let terms = leg.shard.nodes.iter().map(|node| node.health.term());
    mark.sought_in(log, terms.max().unwrap_or(0))
}

/// Just before a read is sent. Unless the node was lately known to have the session's writes, this
/// gives the wait for its word.
#[inline]
pub(super) fn before_read<'a, B: Backend>(
    leg: Leg<'a, B>,
    index: usize,
) -> Option<Pin<Box<impl Future<Output = Fitness<B>> + use<'a, B>>>> {
    let (mark, node) = (leg.mark()?, &leg.shard.nodes[index]);
    if !mark.is_unplaced() && node.known_log(|log| seek(leg, mark, log)) == Some(Finding::Has) {
        return None;
    }
    Some(Box::pin(async move {
        let is_primary = leg.shard.primary() == Ok(index);
        let finding = match mark == Mark::UNSURE {
            true => None,
            false => {
                let asking = node.backend.log_status(leg.read_request());
                let log = match is_primary {
                    true => asking.await,
                    false => timeout(patience(leg), asking).await.unwrap_or(Ok(None)),
                };
                let log = log.map_err(Unfit::Failed)?;
                let finding = log.as_ref().map(|log| seek(leg, mark, log));
                if let (Some(marks), Some(log)) = (&leg.call.session, &log) {
                    marks.place(&leg.shard.id, log);
                }
                node.learn_log(log);
                // The shard may have been restored, and then no node will ever come that far.
                let is_gone = is_primary
                    && finding == Some(Finding::Lacks)
                    && survey::lacks_term(leg, mark.position.term()).await;
                if is_gone {
                    Some(Finding::Lost)
                } else {
                    finding
                }
            }
        };
        let id = node.health.id();
        let (why, cause) = match finding {
            Some(Finding::Has) => return Ok(()),
            None if is_primary => return Ok(()),
            Some(Finding::Lost) => (
                SkipReason::WriteLost,
                format!(
                    "{id} follows a failover or a restore that may have lost a write of this session"
                ),
            ),
            _ => (
                SkipReason::Lagging,
                format!("{id} lacks a write of this session"),
            ),
        };
        Err(Unfit::Skipped(GapReason::skipped(why, cause)))
    }))
}

/// Just before a write is sent. Gives what to pass to [`after_write`], in a session.
#[inline]
pub(super) fn before_write<B>(leg: Leg<'_, B>) -> Option<Begun> {
    Some(leg.call.session.as_ref()?.doubt(&leg.shard.id))
}

/// For a write that surely was not applied.
pub(super) fn after_refusal<B>(leg: Leg<'_, B>, begun: Option<Begun>) {
    if let (Some(marks), Some(begun)) = (&leg.call.session, begun) {
        marks.retract(&leg.shard.id, begun);
    }
}

/// The write stands whatever becomes of this.
pub(super) async fn after_write<B: Backend>(leg: Leg<'_, B>, node: &Node<B>, begun: Begun) {
    let asking = timeout(patience(leg), node.backend.log_status(leg.read_request()));
    let log = asking.await.ok().and_then(Result::ok).flatten();
    if let Some(marks) = &leg.call.session {
        match &log {
            Some(log) => marks.note(&leg.shard.id, begun, log),
            None => marks.note_unplaced(&leg.shard.id, node.backend.last_log_status()),
        }
    }
    node.learn_log(log);
}
