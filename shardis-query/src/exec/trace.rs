//! The spans of queries and attempts, and what is recorded at their ends.

use shardis_core::{
    NodeId,
    telemetry::{Incident, Outcome},
};
use tracing::{
    Span,
    field::{Empty, display},
    info_span,
};

use super::{Access, Call};
use crate::{Coverage, Error, GapReason, options::Options};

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
        "error.type" = Empty,
        otel.status_code = Empty,
    )
}

#[inline]
pub(crate) fn attempt_span(query: &Span, node: &NodeId) -> Option<Box<Span>> {
    let span = info_span!(
        target: "shardis::query",
        parent: query,
        "shardis.attempt",
        shard.id = node.shard().as_str(),
        node.id = %node,
        outcome = Empty,
        cause = Empty,
        otel.status_code = Empty,
    );
    (!span.is_disabled()).then(|| Box::new(span))
}

/// Records how an attempt ended: `ok`, `cancelled`, `timeout`, or the class of its fault.
pub(crate) fn end_attempt(span: &Span, outcome: &'static str, cause: Option<&str>) {
    span.record("outcome", outcome);
    if let Some(cause) = cause {
        span.record("cause", cause)
            .record("otel.status_code", "error");
    }
}

impl<B> Call<B> {
    /// Records the end of a call whose one shard answered.
    pub(crate) fn end_answered(&self) {
        self.span
            .record("shards.total", 1)
            .record("shards.answered", 1);
        self.end_as(Outcome::Complete);
    }

    /// Records the end of a call.
    pub(crate) fn end(&self, result: Result<&Coverage, &Error>) {
        if let Some(coverage) = result.map_or_else(Error::coverage, Some) {
            for gap in coverage.missing() {
                if let GapReason::Skipped { why, .. } = gap.reason() {
                    self.engine
                        .count(gap.shard(), Incident::Skipped(why.as_str()));
                }
            }
            self.span.record("shards.total", coverage.total() as i64);
            self.span
                .record("shards.answered", coverage.answered() as i64);
            self.span.record("coverage", display(coverage));
        }
        self.end_as(match result {
            Ok(coverage) if coverage.is_complete() => Outcome::Complete,
            Ok(_) => Outcome::Partial,
            Err(error) => {
                self.span.record("error.type", error.kind().as_str());
                self.span.record("otel.status_code", "error");
                Outcome::Failed
            }
        });
    }

    fn end_as(&self, outcome: Outcome) {
        self.span.record("outcome", outcome.as_str());
        self.engine
            .tracker
            .telemetry()
            .query(outcome, self.started.elapsed());
    }
}
