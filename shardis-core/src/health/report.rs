//! One node's health, as of one moment.

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use serde::Serialize;

use super::{HealthReason, HealthStatus, Load};
use crate::{
    NodeId, Role,
    time::{all_millis, optional_millis, optional_unix_millis},
};

/// A node's status and history. Recovery ends the outage and the run of failures, and keeps the rest.
#[derive(Debug, Clone, Serialize)]
pub struct HealthReport {
    pub(super) node: NodeId,
    pub(super) address: Option<Arc<str>>,
    pub(super) status: HealthStatus,
    pub(super) reason: HealthReason,
    pub(super) description: Arc<str>,
    #[serde(
        rename = "last_success_unix_ms",
        serialize_with = "optional_unix_millis"
    )]
    pub(super) last_success: Option<SystemTime>,
    #[serde(
        rename = "last_failure_unix_ms",
        serialize_with = "optional_unix_millis"
    )]
    pub(super) last_failure: Option<SystemTime>,
    pub(super) last_error: Option<Arc<str>>,
    #[serde(
        rename = "outage_since_unix_ms",
        serialize_with = "optional_unix_millis"
    )]
    pub(super) outage_since: Option<SystemTime>,
    #[serde(rename = "outage_ms", serialize_with = "optional_millis")]
    pub(super) outage: Option<Duration>,
    pub(super) consecutive_failures: u32,
    pub(super) total_failures: u64,
    #[serde(rename = "recent_probes_ms", serialize_with = "all_millis")]
    pub(super) recent_probes: Vec<Duration>,
    #[serde(rename = "probe_duration_ms", serialize_with = "optional_millis")]
    pub(super) probe_duration: Option<Duration>,
    pub(super) role: Option<Role>,
    #[serde(rename = "lag_ms", serialize_with = "optional_millis")]
    pub(super) lag: Option<Duration>,
    #[serde(rename = "next_trial_ms", serialize_with = "optional_millis")]
    pub(super) next_trial: Option<Duration>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) note: Option<Arc<str>>,
    pub(super) load: Load,
    /// No probe is planned, and a call would be let through: only that can show it well.
    #[serde(skip)]
    pub(super) awaits_call: bool,
}

impl HealthReport {
    /// The node reported on.
    pub fn node(&self) -> &NodeId {
        &self.node
    }

    /// Where it is, if its store says.
    pub fn address(&self) -> Option<&str> {
        self.address.as_deref()
    }

    /// How it is.
    pub fn status(&self) -> HealthStatus {
        self.status
    }

    /// Why, for programs.
    pub fn reason(&self) -> HealthReason {
        self.reason
    }

    /// Why, for people.
    pub fn description(&self) -> &str {
        &self.description
    }

    /// When a call or probe last succeeded.
    pub fn last_success(&self) -> Option<SystemTime> {
        self.last_success
    }

    /// When a call or probe last failed by the node's fault.
    pub fn last_failure(&self) -> Option<SystemTime> {
        self.last_failure
    }

    /// The cause of that failure.
    pub fn last_error(&self) -> Option<&str> {
        self.last_error.as_deref()
    }

    /// When it became unhealthy, if it is. Failed trials do not move this.
    pub fn outage_since(&self) -> Option<SystemTime> {
        self.outage_since
    }

    /// How long it has been unhealthy, if it is.
    pub fn outage(&self) -> Option<Duration> {
        self.outage
    }

    /// Its failures in a row.
    pub fn consecutive_failures(&self) -> u32 {
        self.consecutive_failures
    }

    /// All the calls and probes that have failed by its fault.
    pub fn total_failures(&self) -> u64 {
        self.total_failures
    }

    /// How long its last 16 probes took, oldest first.
    pub fn recent_probes(&self) -> &[Duration] {
        &self.recent_probes
    }

    /// How long its latest probe took.
    pub fn probe_duration(&self) -> Option<Duration> {
        self.probe_duration
    }

    /// The role that it last claimed to a probe.
    pub fn role(&self) -> Option<Role> {
        self.role
    }

    /// What its latest passing probe had to add, such as that it is behind a pooler.
    pub fn note(&self) -> Option<&str> {
        self.note.as_deref()
    }

    /// How far behind its primary the latest probe found it.
    pub fn lag(&self) -> Option<Duration> {
        self.lag
    }

    /// How long until an unhealthy node's next trial; zero if one is due or running.
    pub fn next_trial(&self) -> Option<Duration> {
        self.next_trial
    }

    /// Whether it counts toward readiness: it serves and has not failed from the start, or its
    /// policy needs traffic to find out. Otherwise a pod with no traffic could never become ready.
    pub fn is_ready(&self) -> bool {
        let never_answered = self.status == HealthStatus::Unknown && self.consecutive_failures > 0;
        self.awaits_call || (self.status.serves() && !never_answered)
    }

    /// The calls that its cluster has on it. With no cluster, none are counted.
    pub fn load(&self) -> Load {
        self.load
    }

    /// The same report with this load, for whoever counts the node's calls.
    #[doc(hidden)]
    #[must_use]
    pub fn with_load(mut self, load: Load) -> Self {
        self.load = load;
        self
    }
}
