//! What is recorded at the end of a call, in its span and in the metrics.

use shardis_core::telemetry::{Incident, Outcome};
use tokio::time::Instant;
use tracing::{Span, field::display};

use super::Call;
use crate::{Coverage, Error, ErrorKind, GapReason};

impl<B> Call<B> {
    /// Records the end of a call whose one shard answered at `now`.
    #[inline]
    pub(crate) fn end_answered(&self, now: Instant) {
        if !self.span.is_disabled() {
            record_shards(&self.span, 1, 1);
        }
        self.end_as(Outcome::Complete, now);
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
            if !self.span.is_disabled() {
                record_shards(&self.span, coverage.total(), coverage.answered());
                self.span.record("coverage", display(coverage));
            }
        }
        let outcome = match result {
            Ok(coverage) if coverage.is_complete() => Outcome::Complete,
            Ok(_) => Outcome::Partial,
            Err(error) => {
                if let (ErrorKind::WriteLost, Some(marks), Some(shard)) =
                    (error.kind(), &self.session, error.shard())
                {
                    marks.forget(shard);
                }
                self.span.record("error.type", error.kind().as_str());
                self.span.record("otel.status_code", "error");
                Outcome::Failed
            }
        };
        self.end_as(outcome, Instant::now());
    }

    #[inline]
    fn end_as(&self, outcome: Outcome, now: Instant) {
        if !self.span.is_disabled() {
            self.span.record("outcome", outcome.as_str());
        }
        let telemetry = self.engine.tracker.telemetry();
        telemetry.query(outcome, now - self.started);
    }
}

fn record_shards(span: &Span, total: usize, answered: usize) {
    span.record("shards.total", total as i64);
    span.record("shards.answered", answered as i64);
}
