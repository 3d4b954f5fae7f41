//! What has happened to a node, kept through its recoveries.

use std::{
    collections::VecDeque,
    sync::Arc,
    time::{Duration, SystemTime},
};

use tokio::time::Instant;

use super::HealthReason;
use crate::ProbeOutcome;

const PROBES_KEPT: usize = 16;

/// Turns the runtime's instants into times of day, from one fixed pair, so that a moment reads
/// the same in every report.
#[derive(Debug, Clone, Copy)]
pub(super) struct Clock {
    pub(super) start: Instant,
    wall: SystemTime,
}

impl Clock {
    pub(super) fn new() -> Self {
        Self {
            start: Instant::now(),
            wall: SystemTime::now(),
        }
    }

    pub(super) fn wall(&self, at: Instant) -> SystemTime {
        let since = at.saturating_duration_since(self.start);
        self.wall.checked_add(since).unwrap_or(self.wall)
    }
}

#[derive(Debug, Default)]
pub(super) struct History {
    pub(super) last_failure: Option<Instant>,
    pub(super) last_error: Option<Arc<str>>,
    pub(super) outage_since: Option<Instant>,
    pub(super) total_failures: u64,
    /// How long the latest probes took, oldest first.
    pub(super) probes: VecDeque<Duration>,
    /// The least that a passing probe has taken.
    pub(super) fastest_pass: Option<Duration>,
    /// What the latest passing probe had against the node.
    impairment: String,
    pub(super) note: Option<Arc<str>>,
}

impl History {
    pub(super) fn failed(&mut self, error: &str, now: Instant) {
        self.total_failures += 1;
        self.last_failure = Some(now);
        self.last_error = Some(error.into());
    }

    pub(super) fn probed(&mut self, outcome: &ProbeOutcome, took: Duration, now: Instant) {
        if self.probes.len() == PROBES_KEPT {
            self.probes.pop_front();
        }
        self.probes.push_back(took);
        if outcome.status().passed() {
            self.fastest_pass = Some(self.fastest_pass.map_or(took, |least| least.min(took)));
            self.note = outcome.note().map(Into::into);
            outcome.description().clone_into(&mut self.impairment);
        } else {
            self.failed(outcome.description(), now);
        }
    }

    /// A reason in words, with the cause that goes with it.
    pub(super) fn describe(&self, reason: HealthReason) -> Arc<str> {
        let error = self.last_error.as_deref().unwrap_or("failing");
        match reason {
            HealthReason::NotChecked => "not checked yet".into(),
            HealthReason::Ok => "ok".into(),
            HealthReason::Failing => error.into(),
            HealthReason::Misconfigured => {
                format!("{error} (a configuration fault: it needs a person)").into()
            }
            HealthReason::Impaired if self.impairment.is_empty() => "impaired".into(),
            HealthReason::Impaired => self.impairment.as_str().into(),
            HealthReason::QueriesTimingOut => "probes pass, but queries keep timing out".into(),
            HealthReason::ErrorRate => format!("too many calls fail: {error}").into(),
            HealthReason::Maintenance => "out for maintenance".into(),
            HealthReason::Recovering => format!("recovering from: {error}").into(),
        }
    }
}
