//! What is recorded at the end of a call, in its span and in the metrics.

use shardis_core::telemetry::{Incident, Outcome};
use tracing::field::display;

use super::Call;
use crate::{Coverage, Error, GapReason};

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
