//! The traits behind every health policy, built in or the user's own.

use std::sync::Arc;

use tokio::time::Instant;

use super::{HealthOptions, HealthReason, HealthStatus};
use crate::{ConfigError, Fault, NodeId, ProbeStatus};

/// Decides when nodes are fit to ask, by giving each one a [`Judge`].
///
/// A policy only decides. Probes, timers, one trial at a time, history and events come from the
/// [`HealthTracker`](crate::HealthTracker) that runs it.
///
/// ```
/// # use shardis_core as shardis;
/// use std::time::Duration;
/// use shardis::{Evidence, HealthPolicy, HealthReason, HealthStatus, Judge, NodeId, Verdict};
/// use tokio::time::Instant;
///
/// /// Probes every second, and believes the latest probe alone.
/// struct LatestProbe;
///
/// struct Latest(Verdict);
///
/// impl HealthPolicy for LatestProbe {
///     fn judge(&self, _: &NodeId, now: Instant) -> Box<dyn Judge> {
///         let unknown = Verdict::new(HealthStatus::Unknown, HealthReason::NotChecked);
///         Box::new(Latest(unknown.probe_at(now)))
///     }
/// }
///
/// impl Judge for Latest {
///     fn observe(&mut self, evidence: Evidence, now: Instant) {
///         let Evidence::Probe(probe) = evidence else { return };
///         let verdict = if probe.passed() {
///             Verdict::new(HealthStatus::Healthy, HealthReason::Ok)
///         } else {
///             Verdict::new(HealthStatus::Unhealthy, HealthReason::Failing)
///         };
///         self.0 = verdict.probe_at(now + Duration::from_secs(1));
///     }
///
///     fn verdict(&self) -> Verdict {
///         self.0
///     }
/// }
/// ```
pub trait HealthPolicy: Send + Sync + 'static {
    /// A judge for a node that joins at `now`.
    fn judge(&self, node: &NodeId, now: Instant) -> Box<dyn Judge>;

    /// The policy's options. The tracker itself applies `probe_timeout` and `lag_limit`; the rest
    /// are the judge's to use.
    fn options(&self) -> HealthOptions {
        HealthOptions::default()
    }

    /// Reports options that cannot work.
    fn validate(&self) -> Result<(), ConfigError> {
        Ok(())
    }
}

macro_rules! pointers {
    ($($pointer:ty),+) => {$(
        impl<P: HealthPolicy + ?Sized> HealthPolicy for $pointer {
            fn judge(&self, node: &NodeId, now: Instant) -> Box<dyn Judge> {
                (**self).judge(node, now)
            }

            fn options(&self) -> HealthOptions {
                (**self).options()
            }

            fn validate(&self) -> Result<(), ConfigError> {
                (**self).validate()
            }
        }
    )+};
}

pointers!(Box<P>, Arc<P>);

/// The state machine of one node. It is called under the node's lock, so it must not block.
pub trait Judge: Send + 'static {
    /// Takes in one piece of evidence. Cancelled calls, and calls that began before the node's
    /// last ejection, never reach it.
    fn observe(&mut self, evidence: Evidence, now: Instant);

    /// The present decision. It is read once at the start, and after each piece of evidence.
    fn verdict(&self) -> Verdict;
}

/// Something that happened on a node.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Evidence {
    /// A call succeeded.
    Success,
    /// A call ended in an error of this class.
    Failure(Fault),
    /// A call reached its deadline, which may be the node's fault or the query's.
    Timeout,
    /// A probe ended.
    Probe(ProbeStatus),
    /// Under a failover window: calls need this ejected node, and its latest probe has passed.
    Awaited,
}

/// What a [`Judge`] has decided.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[must_use]
pub struct Verdict {
    pub(super) status: HealthStatus,
    pub(super) reason: HealthReason,
    pub(super) failures: u32,
    pub(super) probe_at: Option<Instant>,
    pub(super) trial_at: Option<Instant>,
    pub(super) settled: bool,
}

impl Verdict {
    /// A status and its reason, with no probe and no trial to come.
    pub const fn new(status: HealthStatus, reason: HealthReason) -> Self {
        Self {
            status,
            reason,
            failures: 0,
            probe_at: None,
            trial_at: None,
            settled: false,
        }
    }

    /// Sets the count of failures in a row that reports show.
    pub const fn failures(mut self, failures: u32) -> Self {
        self.failures = failures;
        self
    }

    /// Asks for a probe at this time.
    pub const fn probe_at(mut self, time: Instant) -> Self {
        self.probe_at = Some(time);
        self
    }

    /// From this time, lets real queries through to an unhealthy node, one at a time.
    pub const fn trial_at(mut self, time: Instant) -> Self {
        self.trial_at = Some(time);
        self
    }

    /// Says that a successful call would change nothing. Successes then skip the judge and its
    /// lock, until other evidence brings a new verdict.
    pub const fn settled(mut self) -> Self {
        self.settled = true;
        self
    }

    /// The status decided on.
    pub const fn status(&self) -> HealthStatus {
        self.status
    }

    /// The reason for it.
    pub const fn reason(&self) -> HealthReason {
        self.reason
    }

    /// When an unhealthy node is next tried, by a query or else by a probe.
    pub(super) fn next_trial(&self) -> Option<Instant> {
        let due = self.trial_at.or(self.probe_at);
        due.filter(|_| !self.status.serves() && self.reason != HealthReason::Maintenance)
    }
}
