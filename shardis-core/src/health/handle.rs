//! What the code that calls a node can ask of its health, and tell it.

use std::{fmt, sync::Arc, time::Duration};

use tokio::time::Instant;

use super::{Evidence, HealthReport, HealthStatus, Refusal, Ticket, node::Node};
use crate::{Fault, NodeId, Role, text};

/// A handle on one watched node, for the code that calls it.
///
/// Reading the status, admitting a call to a serving node and recording a success on a healthy one
/// take no lock and allocate nothing.
#[derive(Clone)]
pub struct NodeHealth(pub(super) Arc<Node>);

impl NodeHealth {
    /// The node's id.
    #[inline]
    pub fn id(&self) -> &NodeId {
        &self.0.id
    }

    /// The node's status.
    #[inline]
    pub fn status(&self) -> HealthStatus {
        self.0.word().status()
    }

    /// The role that the node last claimed to a probe.
    #[inline]
    pub fn role(&self) -> Option<Role> {
        self.0.claims.role()
    }

    /// Whether it claims to be a primary, and has neither failed a probe nor been ejected or taken
    /// out since.
    #[doc(hidden)]
    #[inline]
    pub fn claims_primary(&self) -> bool {
        self.role() == Some(Role::Primary) && self.0.claims.passed() && !self.in_maintenance()
    }

    /// Whether it holds no data, and since when it has claimed its role.
    #[doc(hidden)]
    pub fn rank(&self) -> (bool, i64) {
        self.0.claims.rank()
    }

    /// How far behind its primary the latest probe found it.
    #[inline]
    pub fn lag(&self) -> Option<Duration> {
        self.0.claims.lag()
    }

    /// The most that it can be behind at `moment`: its lag, and the age of that reading.
    #[doc(hidden)]
    pub fn worst_lag(&self, moment: Instant) -> Option<Duration> {
        let since = moment.saturating_duration_since(self.0.context.clock.start);
        // Its own word will do only while its primary cannot be asked.
        let holds = self.0.claims.is_measured() || self.0.primary().is_none();
        self.0.claims.worst_lag(since).filter(|_| holds)
    }

    /// Whether its latest probe found it degraded.
    #[doc(hidden)]
    pub fn is_impaired(&self) -> bool {
        self.0.claims.is_impaired()
    }

    /// The least time that a passing probe has taken.
    #[doc(hidden)]
    pub fn fastest_probe(&self) -> Option<Duration> {
        self.0.fastest_probe()
    }

    /// Starts a probe in the background, unless one is running or has just begun.
    #[doc(hidden)]
    pub fn probe_soon(&self) -> bool {
        self.0.probe_soon(Duration::from_millis(100))
    }

    /// Tells its policy that calls need it, if it is ejected and its latest probe has passed.
    #[doc(hidden)]
    pub fn readmit(&self) {
        self.0.readmit();
    }

    /// When its latest passing probe began, and whether that found it healthy and no replica.
    #[doc(hidden)]
    pub fn latest_pass(&self) -> Option<(Instant, bool)> {
        self.0.latest_pass()
    }

    /// Since when it has not served.
    #[doc(hidden)]
    pub fn outage_since(&self) -> Option<Instant> {
        self.0.outage_since()
    }

    /// The term of its latest position, or 0.
    #[doc(hidden)]
    pub fn term(&self) -> u64 {
        self.0.claims.term()
    }

    /// Whether its probes show that `other`, of the same shard, has been replaced as the primary.
    #[doc(hidden)]
    pub fn outranks(&self, other: &Self) -> bool {
        !self.in_maintenance() && self.0.claims.outranks(&other.0.claims)
    }

    /// After trouble that is no evidence by itself: has the node probed, if its policy probes.
    #[doc(hidden)]
    pub fn look_into(&self) {
        if self.status().serves() && self.0.plans_probes() {
            self.0.probe_soon(Duration::from_secs(1));
        }
    }

    /// Tells the policy that the node's role may have changed, so that it can probe soon.
    #[doc(hidden)]
    pub fn doubt_role(&self) {
        self.failed(self.insist(), Fault::WrongRole, "");
    }

    /// Takes the node out, or puts it back. While out it is unhealthy whatever its policy says,
    /// and is still probed.
    pub fn set_maintenance(&self, out: bool) {
        self.0.set_maintenance(out);
    }

    /// Whether it has been taken out.
    #[inline]
    pub fn in_maintenance(&self) -> bool {
        self.0.word().in_maintenance()
    }

    /// Asks leave for one call. An unhealthy node refuses, unless a trial is due and none is running.
    #[inline]
    pub fn admit(&self) -> Result<Ticket, Refusal> {
        let word = self.0.word();
        if word.status().serves() {
            let (epoch, trial) = (word.epoch(), None);
            return Ok(Ticket { epoch, trial });
        }
        self.0.admit_trial()
    }

    /// Leave for one call whatever the node's status.
    pub fn insist(&self) -> Ticket {
        self.0.insist()
    }

    /// Whether the node has not been ejected since the ticket was given. If it has, the call's
    /// outcome is no evidence.
    #[doc(hidden)]
    #[inline]
    pub fn is_current(&self, ticket: &Ticket) -> bool {
        self.0.is_current(ticket)
    }

    /// Records that a call succeeded. On a healthy node, the time of that is kept to within a few
    /// milliseconds.
    #[inline]
    pub fn succeeded(&self, ticket: Ticket) {
        if !self.0.word().is_settled() || !self.0.last_success.is_of_this_tick() {
            self.succeeded_at(ticket, Instant::now());
        }
    }

    /// As [`succeeded`](Self::succeeded), for a caller that has just read the clock.
    #[doc(hidden)]
    #[inline]
    pub fn succeeded_at(&self, ticket: Ticket, now: Instant) {
        self.0.note_success(now);
        if !self.0.word().is_settled() {
            self.0.record(&ticket, Evidence::Success, None, now);
        }
    }

    /// Records that a call ended in an error.
    pub fn failed(&self, ticket: Ticket, fault: Fault, cause: &str) {
        let cause = matches!(fault, Fault::Node | Fault::Config).then(|| text::cause(cause));
        let evidence = Evidence::Failure(fault);
        self.0
            .record(&ticket, evidence, cause.as_deref(), Instant::now());
    }

    /// Records that a call reached its deadline.
    pub fn timed_out(&self, ticket: Ticket) {
        self.0
            .record(&ticket, Evidence::Timeout, None, Instant::now());
    }

    /// Records that a call reached its deadline after spending most of its time elsewhere, such as
    /// in a queue. That counts only against a node that is already in doubt.
    #[doc(hidden)]
    pub fn timed_out_late(&self, ticket: Ticket) {
        if !self.0.word().is_settled() {
            self.timed_out(ticket);
        }
    }

    /// Ends when a probe next ejects the node, or fails while it is ejected, so that those who wait on it can
    /// stop. It counts from this call, not from the first poll.
    ///
    /// # Cancellation
    /// It can be dropped at any time.
    #[doc(hidden)]
    #[inline]
    pub fn given_up(&self) -> impl Future<Output = ()> + Send + '_ {
        self.0.given_up.notified()
    }

    /// Probes the node, and ends once the result is in. During a cooldown the probe refreshes the
    /// report, but is no trial.
    ///
    /// # Cancellation
    /// The probe still runs and counts.
    pub async fn probe_now(&self) {
        self.0.probe_now().await;
    }

    /// The node's status and history.
    pub fn report(&self) -> HealthReport {
        self.0.report()
    }

    /// Whether its policy has planned a first probe that has not ended yet.
    #[doc(hidden)]
    pub fn awaits_first_probe(&self) -> bool {
        self.0.awaits_first_probe()
    }

    #[doc(hidden)]
    pub fn telemetry(&self) -> &crate::telemetry::Telemetry {
        &self.0.context.telemetry
    }

    /// Ends the node's probes; nothing that happens on it counts from now on.
    pub(super) fn retire(&self) {
        self.0.stop.cancel();
    }
}

impl fmt::Debug for NodeHealth {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("NodeHealth")
            .field("id", self.id())
            .field("status", &self.status())
            .finish_non_exhaustive()
    }
}
