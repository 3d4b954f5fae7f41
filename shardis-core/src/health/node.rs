//! One node's live health: it brings evidence to the judge, and acts on the verdicts.

use std::{
    pin::pin,
    sync::{
        Arc, Once, OnceLock,
        atomic::{AtomicBool, AtomicU64, Ordering},
    },
    time::Duration,
};

use futures::{FutureExt, future::select};
use parking_lot::{Mutex, MutexGuard};
use tokio::{sync::Notify, time::Instant};
use tokio_util::sync::CancellationToken;

use super::{
    Evidence, HealthEvent, HealthReason, HealthReport, HealthStatus, Judge, Load, Refusal, Ticket,
    Verdict,
    claims::{Bound, Claims},
    context::Context,
    history::History,
    last_success::LastSuccess,
    log::{Log, Logs},
    prober::{self, Schedule},
    ticket::Trial,
    word::Word,
};
use crate::{HealthProbe, NodeId, ProbeOutcome, ProbeStatus, Role, text};

/// How long a replica's probe that was asked for waits for one of its primary.
const PRIMARY_FIRST: Duration = Duration::from_millis(150);
/// A busy replica always lacks what is younger than this.
const IN_TRANSIT: Duration = Duration::from_millis(50);

pub(super) struct Node {
    pub(super) id: NodeId,
    address: Option<Arc<str>>,
    probe: Arc<dyn HealthProbe>,
    pub(super) context: Arc<Context>,
    word: AtomicU64,
    pub(super) last_success: LastSuccess,
    pub(super) claims: Claims,
    logs: Arc<Logs<Self>>,
    /// Its shard's, once a probe has given a position.
    log: OnceLock<Arc<Mutex<Log<Self>>>>,
    state: Mutex<State>,
    trial_running: Arc<AtomicBool>,
    schedule: Schedule,
    prober_started: Once,
    pub(super) given_up: Notify,
    pub(super) stop: CancellationToken,
}

struct State {
    judge: Box<dyn Judge>,
    verdict: Verdict,
    description: Arc<str>,
    history: History,
    maintenance: bool,
    /// When the latest passing probe began, and whether it found a healthy node that is no replica.
    latest_pass: Option<(Instant, bool)>,
}

impl Node {
    pub(super) fn start(
        id: NodeId,
        address: Option<String>,
        probe: Arc<dyn HealthProbe>,
        judge: Box<dyn Judge>,
        context: Arc<Context>,
        logs: Arc<Logs<Self>>,
    ) -> Arc<Self> {
        let verdict = judge.verdict();
        let mut history = History::default();
        history.outage_since = (!verdict.status.serves()).then(Instant::now);
        let node = Arc::new(Self {
            id,
            address: address.map(|address| text::cause(&address).into()),
            probe,
            word: AtomicU64::new(Word::new(&verdict, 0).0),
            last_success: LastSuccess::default(),
            claims: Claims::default(),
            logs,
            log: OnceLock::new(),
            state: Mutex::new(State {
                judge,
                verdict,
                description: history.describe(verdict.reason),
                history,
                maintenance: false,
                latest_pass: None,
            }),
            trial_running: Arc::default(),
            schedule: Schedule::default(),
            prober_started: Once::new(),
            given_up: Notify::new(),
            stop: context.stop.child_token(),
            context,
        });
        node.context.note_status(&node.id, verdict.status);
        node.plan_probe(verdict.probe_at);
        node
    }

    pub(super) fn set_maintenance(self: &Arc<Self>, out: bool) {
        let mut state = self.state.lock();
        state.maintenance = out;
        self.publish(state, Instant::now());
    }

    #[inline]
    pub(super) fn insist(&self) -> Ticket {
        let (epoch, trial) = (self.word().epoch(), None);
        Ticket { epoch, trial }
    }

    #[inline]
    pub(super) fn is_current(&self, ticket: &Ticket) -> bool {
        self.word().epoch() == ticket.epoch
    }

    pub(super) async fn probe_now(self: &Arc<Self>) {
        let probed = pin!(self.schedule.request());
        self.start_prober();
        let tasks = &self.context.tasks;
        let adopting = pin!(async {
            loop {
                let orphaned = tasks.orphaned.notified();
                tasks.adopt();
                orphaned.await;
            }
        });
        let probed = select(probed, adopting);
        self.stop.run_until_cancelled(probed).await;
    }

    /// Asks for a probe, unless one is asked for, is running, or began within `gap`.
    pub(super) fn probe_soon(self: &Arc<Self>, gap: Duration) -> bool {
        let is_idle = self.schedule.is_idle(gap);
        if is_idle {
            drop(self.schedule.request());
            self.start_prober();
        }
        is_idle
    }

    /// Lets an ejected node back at once, if its latest probe has passed and its judge agrees.
    pub(super) fn readmit(self: &Arc<Self>) {
        if !self.word().status().serves() && self.claims.passed_lately() {
            self.record(&self.insist(), Evidence::Awaited, None, Instant::now());
        }
    }

    pub(super) fn latest_pass(&self) -> Option<(Instant, bool)> {
        self.state.lock().latest_pass
    }

    pub(super) fn outage_since(&self) -> Option<Instant> {
        self.state.lock().history.outage_since
    }

    pub(super) fn plans_probes(&self) -> bool {
        self.state.lock().verdict.probe_at.is_some()
    }

    pub(super) fn fastest_probe(&self) -> Option<Duration> {
        self.state.lock().history.fastest_pass
    }

    pub(super) fn awaits_first_probe(&self) -> bool {
        let state = self.state.lock();
        state.verdict.probe_at.is_some() && state.history.probes.is_empty()
    }

    pub(super) fn report(&self) -> HealthReport {
        self.context.tasks.adopt();
        let now = Instant::now();
        let clock = &self.context.clock;
        let state = self.state.lock();
        let (verdict, history) = (&state.verdict, &state.history);
        HealthReport {
            node: self.id.clone(),
            address: self.address.clone(),
            status: verdict.status,
            reason: verdict.reason,
            description: state.description.clone(),
            last_success: self.last_success.read(clock),
            last_failure: history.last_failure.map(|at| clock.wall(at)),
            last_error: history.last_error.clone(),
            outage_since: history.outage_since.map(|at| clock.wall(at)),
            outage: history.outage_since.map(|at| now - at),
            consecutive_failures: verdict.failures,
            total_failures: history.total_failures,
            probe_duration: history.probes.back().copied(),
            recent_probes: history.probes.iter().copied().collect(),
            role: self.claims.role(),
            lag: self.claims.lag(),
            note: history.note.clone(),
            load: Load::default(),
            awaits_call: verdict.probe_at.is_none()
                && (verdict.status.serves() || verdict.trial_at.is_some_and(|at| at <= now)),
            next_trial: verdict.next_trial().map(|at| at - now),
        }
    }

    #[inline]
    pub(super) fn word(&self) -> Word {
        Word(self.word.load(Ordering::Acquire))
    }

    #[inline]
    pub(super) fn note_success(&self, now: Instant) {
        self.last_success.note(&self.context.clock, now);
    }

    #[cold]
    pub(super) fn admit_trial(&self) -> Result<Ticket, Refusal> {
        self.context.tasks.adopt();
        let state = self.state.lock();
        let (verdict, epoch, now) = (state.verdict, self.word().epoch(), Instant::now());
        let due = verdict.trial_at.is_some_and(|at| at <= now);
        let trial = due.then(|| Trial::claim(&self.trial_running)).flatten();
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

    pub(super) fn record(
        self: &Arc<Self>,
        ticket: &Ticket,
        evidence: Evidence,
        cause: Option<&str>,
        now: Instant,
    ) {
        self.context.tasks.adopt();
        let mut state = self.state.lock();
        if self.is_current(ticket) {
            if let Some(cause) = cause {
                state.history.failed(cause, now);
            }
            self.judge(state, evidence, now);
        }
    }

    /// The shard's primary, if that tells its positions and passed its latest probe.
    pub(super) fn primary(&self) -> Option<Arc<Self>> {
        let primary = self.log.get()?.lock().primary.upgrade()?;
        let answers = primary.claims.passed() && !primary.stop.is_cancelled();
        (answers && primary.claims.role() == Some(Role::Primary)).then_some(primary)
    }

    /// Notes a primary's position, or corrects a replica's lag by those.
    fn measure(self: &Arc<Self>, outcome: ProbeOutcome, started: Instant) -> (ProbeOutcome, Bound) {
        let Some(position) = outcome.position else {
            return (outcome, Bound::None);
        };
        let log = self.log.get_or_init(|| self.logs.of(self.id.shard()));
        let primary = self.primary();
        if outcome.role() == Some(Role::Primary) {
            let is_behind =
                |it: Arc<Self>| !Arc::ptr_eq(&it, self) && it.claims.term() > position.term();
            if !primary.is_some_and(is_behind) {
                log.lock().note(self, position, started, Instant::now());
            }
            return (outcome, Bound::None);
        }
        let distance = log.lock().distance(position.offset(), started);
        if primary.is_none() && distance.lacks_for.is_none() {
            return (outcome, Bound::None);
        }
        let since_start = |at: Instant| at.saturating_duration_since(self.context.clock.start);
        let lacks_for = distance.lacks_for.filter(|time| *time > IN_TRANSIT);
        let outcome = match outcome.lag().zip(lacks_for) {
            Some((own, lag)) => {
                prober::limit_lag(outcome.with_lag(own.max(lag)), &self.context.options)
            }
            None => outcome,
        };
        (outcome, Bound::Until(distance.has_until.map(since_start)))
    }

    fn record_probe(self: &Arc<Self>, ticket: &Ticket, outcome: ProbeOutcome, started: Instant) {
        let (outcome, bound) = &self.measure(outcome, started);
        let (passed, now) = (outcome.status().passed(), Instant::now());
        if passed {
            self.note_success(now);
        }
        let found = match outcome.status() {
            ProbeStatus::Healthy => HealthStatus::Healthy,
            ProbeStatus::Degraded => HealthStatus::Degraded,
            _ => HealthStatus::Unhealthy,
        };
        self.context
            .telemetry
            .probed(&self.id, found.as_str(), now - started);
        let mut state = self.state.lock();
        state.history.probed(outcome, now - started, now);
        // The judge's own word: maintenance lets the calls in flight finish.
        let serves = |state: &State| state.judge.verdict().status.serves();
        let served = serves(&state);
        if self.is_current(ticket) {
            self.claims.update(
                outcome,
                started.saturating_duration_since(self.context.clock.start),
                *bound,
            );
            if passed {
                let leads = found == HealthStatus::Healthy && outcome.role() != Some(Role::Replica);
                state.latest_pass = Some((started, leads));
            }
            self.judge(state, Evidence::Probe(outcome.status()), now);
        } else {
            drop(state);
        }
        if (served || !passed) && !serves(&self.state.lock()) {
            self.given_up.notify_waiters();
        }
    }

    fn judge(self: &Arc<Self>, mut state: MutexGuard<'_, State>, evidence: Evidence, now: Instant) {
        if self.stop.is_cancelled() {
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
    fn publish(self: &Arc<Self>, mut state: MutexGuard<'_, State>, now: Instant) {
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
            self.claims.lapse();
        }
        let word = Word::new(&verdict, self.word().epoch() + u64::from(ejected));
        self.word.store(word.0, Ordering::Release);
        self.plan_probe(verdict.probe_at);

        if verdict.status != before.status {
            let event = HealthEvent {
                node: self.id.clone(),
                previous: before.status,
                status: verdict.status,
                reason: verdict.reason,
                description: state.description.clone(),
                at: self.context.clock.wall(now),
                missed: 0,
            };
            // Under the lock, so that a node's events arrive in order.
            self.context.announce(&event);
            drop(state);
            event.log(&self.context.name);
        }
    }

    fn plan_probe(self: &Arc<Self>, due: Option<Instant>) {
        self.schedule.plan(due);
        if due.is_some() {
            self.start_prober();
        }
    }

    fn start_prober(self: &Arc<Self>) {
        self.prober_started.call_once(|| {
            let node = Arc::downgrade(self);
            self.context.tasks.spawn(Box::new(move || {
                let node = node.upgrade()?;
                let task = async move { node.stop.run_until_cancelled(node.keep_probing()).await };
                Some(task.map(drop).boxed())
            }));
        });
    }

    async fn keep_probing(self: &Arc<Self>) {
        loop {
            let requested = self.schedule.next().await;
            if self.schedule.is_unserved(requested)
                && self.claims.role() == Some(Role::Replica)
                && let Some(primary) = self.primary()
            {
                // Its lag is known only up to the primary's latest position.
                let _ = tokio::time::timeout(PRIMARY_FIRST, primary.schedule.request()).await;
            }
            let ticket = self.insist();
            let found = prober::run(&*self.probe, &self.context.options).await;
            let counted = found.is_some();
            if let Some((outcome, started)) = found {
                self.record_probe(&ticket, outcome, started);
            }
            self.schedule.finished(requested, counted).await;
        }
    }
}
