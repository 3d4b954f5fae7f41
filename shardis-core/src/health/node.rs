//! One node's live health: it admits calls, takes their outcomes and acts on its judge's verdicts.

use std::{
    fmt,
    sync::{
        Arc, Once,
        atomic::{AtomicBool, AtomicU64, Ordering},
    },
    time::Duration,
};

use parking_lot::{Mutex, MutexGuard};
use tokio::{sync::Notify, time::Instant};
use tokio_util::sync::CancellationToken;

use super::{
    Evidence, HealthEvent, HealthReason, HealthReport, HealthStatus, Judge, Load, Refusal, Ticket,
    Verdict,
    claims::Claims,
    context::Context,
    history::History,
    last_success::LastSuccess,
    prober::{self, Schedule},
    ticket::Trial,
    word::Word,
};
use crate::{Fault, HealthProbe, NodeId, ProbeOutcome, ProbeStatus, Role, text};

/// A handle on one watched node, for the code that calls it.
///
/// Reading the status, admitting a call to a serving node and recording a success on a healthy one
/// take no lock and allocate nothing.
#[derive(Clone)]
pub struct NodeHealth(Arc<Node>);

struct Node {
    id: NodeId,
    address: Option<Arc<str>>,
    probe: Arc<dyn HealthProbe>,
    context: Arc<Context>,
    word: AtomicU64,
    last_success: LastSuccess,
    claims: Claims,
    state: Mutex<State>,
    trial_running: Arc<AtomicBool>,
    schedule: Schedule,
    prober_started: Once,
    given_up: Notify,
    stop: CancellationToken,
}

struct State {
    judge: Box<dyn Judge>,
    verdict: Verdict,
    description: Arc<str>,
    history: History,
    maintenance: bool,
}

impl NodeHealth {
    pub(super) fn start(
        id: NodeId,
        address: Option<String>,
        probe: Arc<dyn HealthProbe>,
        judge: Box<dyn Judge>,
        context: Arc<Context>,
    ) -> Self {
        let verdict = judge.verdict();
        let mut history = History::default();
        history.outage_since = (!verdict.status.serves()).then(Instant::now);
        let node = Self(Arc::new(Node {
            id,
            address: address.map(|address| text::cause(&address).into()),
            probe,
            word: AtomicU64::new(Word::new(&verdict, 0).0),
            last_success: LastSuccess::default(),
            claims: Claims::default(),
            state: Mutex::new(State {
                judge,
                verdict,
                description: history.describe(verdict.reason),
                history,
                maintenance: false,
            }),
            trial_running: Arc::default(),
            schedule: Schedule::default(),
            prober_started: Once::new(),
            given_up: Notify::new(),
            stop: context.stop.child_token(),
            context,
        }));
        node.0.context.note_status(node.id(), verdict.status);
        node.plan_probe(verdict.probe_at);
        node
    }

    /// The node's id.
    #[inline]
    pub fn id(&self) -> &NodeId {
        &self.0.id
    }

    /// The node's status.
    #[inline]
    pub fn status(&self) -> HealthStatus {
        self.word().status()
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

    /// How far behind its primary the latest probe found it.
    #[inline]
    pub fn lag(&self) -> Option<Duration> {
        self.0.claims.lag()
    }

    /// Tells the policy that the node's role may have changed, so that it can probe soon.
    #[doc(hidden)]
    pub fn doubt_role(&self) {
        self.failed(self.insist(), Fault::WrongRole, "");
    }

    /// Takes the node out, or puts it back. While out it is unhealthy whatever its policy says,
    /// and is still probed.
    pub fn set_maintenance(&self, out: bool) {
        let mut state = self.0.state.lock();
        state.maintenance = out;
        self.publish(state, Instant::now());
    }

    /// Whether it has been taken out.
    #[inline]
    pub fn in_maintenance(&self) -> bool {
        self.word().in_maintenance()
    }

    /// Asks leave for one call. An unhealthy node refuses, unless a trial is due and none is running.
    #[inline]
    pub fn admit(&self) -> Result<Ticket, Refusal> {
        let word = self.word();
        if word.status().serves() {
            let (epoch, trial) = (word.epoch(), None);
            return Ok(Ticket { epoch, trial });
        }
        self.admit_trial()
    }

    /// Leave for one call whatever the node's status.
    pub fn insist(&self) -> Ticket {
        let (epoch, trial) = (self.word().epoch(), None);
        Ticket { epoch, trial }
    }

    /// Whether the node has not been ejected since the ticket was given. If it has, the call's
    /// outcome is no evidence.
    #[doc(hidden)]
    #[inline]
    pub fn is_current(&self, ticket: &Ticket) -> bool {
        self.word().epoch() == ticket.epoch
    }

    /// Records that a call succeeded. On a healthy node, the time of that is kept to within a few
    /// milliseconds.
    #[inline]
    pub fn succeeded(&self, ticket: Ticket) {
        if !self.word().is_settled() || !self.0.last_success.is_of_this_tick() {
            self.succeeded_at(ticket, Instant::now());
        }
    }

    /// As [`succeeded`](Self::succeeded), for a caller that has just read the clock.
    #[doc(hidden)]
    #[inline]
    pub fn succeeded_at(&self, ticket: Ticket, now: Instant) {
        self.note_success(now);
        if !self.word().is_settled() {
            self.record(&ticket, Evidence::Success, None, now);
        }
    }

    /// Records that a call ended in an error.
    pub fn failed(&self, ticket: Ticket, fault: Fault, cause: &str) {
        let cause = matches!(fault, Fault::Node | Fault::Config).then(|| text::cause(cause));
        let evidence = Evidence::Failure(fault);
        self.record(&ticket, evidence, cause.as_deref(), Instant::now());
    }

    /// Records that a call reached its deadline.
    pub fn timed_out(&self, ticket: Ticket) {
        self.record(&ticket, Evidence::Timeout, None, Instant::now());
    }

    /// Records that a call reached its deadline after spending most of its time elsewhere, such as
    /// in a queue. That counts only against a node that is already in doubt.
    #[doc(hidden)]
    pub fn timed_out_late(&self, ticket: Ticket) {
        if !self.word().is_settled() {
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
        let probed = self.0.schedule.request();
        self.start_prober();
        self.0.stop.run_until_cancelled(probed).await;
    }

    /// The node's status and history.
    pub fn report(&self) -> HealthReport {
        let (node, now) = (&*self.0, Instant::now());
        let clock = &node.context.clock;
        let state = node.state.lock();
        let (verdict, history) = (&state.verdict, &state.history);
        HealthReport {
            node: node.id.clone(),
            address: node.address.clone(),
            status: verdict.status,
            reason: verdict.reason,
            description: state.description.clone(),
            last_success: node.last_success.read(clock),
            last_failure: history.last_failure.map(|at| clock.wall(at)),
            last_error: history.last_error.clone(),
            outage_since: history.outage_since.map(|at| clock.wall(at)),
            outage: history.outage_since.map(|at| now - at),
            consecutive_failures: verdict.failures,
            total_failures: history.total_failures,
            probe_duration: history.probes.back().copied(),
            recent_probes: history.probes.iter().copied().collect(),
            role: self.role(),
            lag: self.lag(),
            load: Load::default(),
            awaits_call: verdict.probe_at.is_none()
                && (verdict.status.serves() || verdict.trial_at.is_some_and(|at| at <= now)),
            next_trial: verdict.next_trial().map(|at| at - now),
        }
    }

    /// Whether its policy has planned a first probe that has not ended yet.
    #[doc(hidden)]
    pub fn awaits_first_probe(&self) -> bool {
        let state = self.0.state.lock();
        state.verdict.probe_at.is_some() && state.history.probes.is_empty()
    }

    #[doc(hidden)]
    pub fn telemetry(&self) -> &crate::telemetry::Telemetry {
        &self.0.context.telemetry
    }

    /// Ends the node's probes; nothing that happens on it counts from now on.
    pub(super) fn retire(&self) {
        self.0.stop.cancel();
    }

    #[inline]
    fn word(&self) -> Word {
        Word(self.0.word.load(Ordering::Acquire))
    }

    #[inline]
    fn note_success(&self, now: Instant) {
        self.0.last_success.note(&self.0.context.clock, now);
    }

    #[cold]
    fn admit_trial(&self) -> Result<Ticket, Refusal> {
        let state = self.0.state.lock();
        let (verdict, epoch, now) = (state.verdict, self.word().epoch(), Instant::now());
        let due = verdict.trial_at.is_some_and(|at| at <= now);
        let trial = due.then(|| Trial::claim(&self.0.trial_running)).flatten();
        if trial.is_some() || verdict.status.serves() {
            return Ok(Ticket { epoch, trial });
        }
        Err(Refusal {
            reason: verdict.reason,
            cause: state.description.clone(),
            outage: now - state.history.outage_since.unwrap_or(now),
            retry_after: verdict.next_trial().map(|at| at - now),
        })
    }

    fn record(&self, ticket: &Ticket, evidence: Evidence, cause: Option<&str>, now: Instant) {
        let mut state = self.0.state.lock();
        if self.is_current(ticket) {
            if let Some(cause) = cause {
                state.history.failed(cause, now);
            }
            self.judge(state, evidence, now);
        }
    }

    fn record_probe(&self, ticket: &Ticket, outcome: &ProbeOutcome, started: Instant) {
        let (passed, now) = (outcome.status().passed(), Instant::now());
        if passed {
            self.note_success(now);
        }
        let found = match outcome.status() {
            ProbeStatus::Healthy => HealthStatus::Healthy,
            ProbeStatus::Degraded => HealthStatus::Degraded,
            _ => HealthStatus::Unhealthy,
        };
        self.0
            .context
            .telemetry
            .probed(self.id(), found, now - started);
        let mut state = self.0.state.lock();
        state.history.probed(outcome, now - started, now);
        // The judge's own word: maintenance lets the calls in flight finish.
        let serves = |state: &State| state.judge.verdict().status.serves();
        let served = serves(&state);
        if self.is_current(ticket) {
            self.0.claims.update(outcome);
            self.judge(state, Evidence::Probe(outcome.status()), now);
        } else {
            drop(state);
        }
        if (served || !passed) && !serves(&self.0.state.lock()) {
            self.0.given_up.notify_waiters();
        }
    }

    fn judge(&self, mut state: MutexGuard<'_, State>, evidence: Evidence, now: Instant) {
        if self.0.stop.is_cancelled() {
            return;
        }
        state.judge.observe(evidence, now);
        if evidence == Evidence::Timeout && state.judge.verdict().failures > state.verdict.failures
        {
            state.history.failed("a call timed out", now);
        }
        self.publish(state, now);
    }

    /// Makes the judge's present verdict the node's.
    fn publish(&self, mut state: MutexGuard<'_, State>, now: Instant) {
        let node = &*self.0;
        let (before, mut verdict) = (state.verdict, state.judge.verdict());
        if state.maintenance {
            (verdict.status, verdict.reason) = (HealthStatus::Unhealthy, HealthReason::Maintenance);
            (verdict.trial_at, verdict.settled) = (None, false);
        }
        let serves = verdict.status.serves();
        let outage_since = state.history.outage_since.unwrap_or(now);
        state.history.outage_since = (!serves).then_some(outage_since);
        state.description = state.history.describe(verdict.reason);
        state.verdict = verdict;

        // A failed trial is an ejection too.
        let ejected = !serves && (before.status.serves() || verdict.failures > before.failures);
        if ejected {
            node.claims.lapse();
        }
        let word = Word::new(&verdict, self.word().epoch() + u64::from(ejected));
        node.word.store(word.0, Ordering::Release);
        self.plan_probe(verdict.probe_at);

        if verdict.status != before.status {
            let event = HealthEvent {
                node: node.id.clone(),
                previous: before.status,
                status: verdict.status,
                reason: verdict.reason,
                description: state.description.clone(),
                at: node.context.clock.wall(now),
                missed: 0,
            };
            // Under the lock, so that a node's events arrive in order.
            node.context.announce(&event);
            drop(state);
            event.log(&node.context.name);
        }
    }

    fn plan_probe(&self, due: Option<Instant>) {
        self.0.schedule.plan(due);
        if due.is_some() {
            self.start_prober();
        }
    }

    fn start_prober(&self) {
        self.0.prober_started.call_once(|| {
            let (this, context) = (self.clone(), &self.0.context);
            let task = async move { this.0.stop.run_until_cancelled(this.keep_probing()).await };
            context.tasks.spawn_on(task, &context.runtime);
        });
    }

    async fn keep_probing(&self) {
        let node = &*self.0;
        loop {
            let requested = node.schedule.next().await;
            let (ticket, started) = (self.insist(), Instant::now());
            let outcome = prober::run(&*node.probe, &node.context.options).await;
            self.record_probe(&ticket, &outcome, started);
            node.schedule.finished(requested).await;
        }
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
