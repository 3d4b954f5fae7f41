//! The spans of queries and attempts.

use shardis_core::{NodeId, ShardId};
use tracing::{Span, field::Empty, info_span, level_filters::LevelFilter};

use super::Access;
use crate::options::Options;

pub(crate) fn query_span(cluster: &str, access: Access, options: &Options) -> Span {
    info_span!(
        target: "shardis::query",
        "shardis.query",
        cluster,
        access = if access == Access::Read { "read" } else { "write" },
        availability = %options.availability,
        outcome = Empty,
        shards.total = Empty,
        shards.answered = Empty,
        coverage = Empty,
        reruns = Empty,
        settled = Empty,
        "error.type" = Empty,
        otel.status_code = Empty,
    )
}

/// It has no parent, since it serves many queries.
pub(crate) fn batch_span(cluster: &str, loads: usize) -> Span {
    let loads = loads as i64;
    info_span!(target: "shardis::query", parent: None, "shardis.batch", cluster, loads)
}

#[inline]
pub(crate) fn attempt_span(query: &Span, node: &NodeId) -> Option<Box<Span>> {
    // With the `log` feature of `tracing`, even a disabled span costs time.
    if LevelFilter::current() < LevelFilter::INFO {
        return None;
    }
    let span = child_span(query, node);
    (!span.is_disabled()).then(|| Box::new(span))
}

fn child_span(query: &Span, node: &NodeId) -> Span {
    info_span!(
        target: "shardis::query",
        parent: query,
        "shardis.attempt",
        shard.id = node.shard().as_str(),
        node.id = %node,
        outcome = Empty,
        cause = Empty,
        otel.status_code = Empty,
    )
}

pub(crate) fn wait_span(query: &Span, shard: &ShardId) -> Span {
    info_span!(
        target: "shardis::query",
        parent: query,
        "shardis.failover_wait",
        shard.id = shard.as_str(),
        outcome = Empty,
    )
}

/// Records how an attempt ended: `ok`, `cancelled`, `timeout`, or the class of its fault.
pub(crate) fn end_attempt(span: &Span, outcome: &'static str, cause: Option<&str>) {
    span.record("outcome", outcome);
    if let Some(cause) = cause {
        span.record("cause", cause)
            .record("otel.status_code", "error");
    }
}
