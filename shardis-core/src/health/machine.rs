//! The state machine of the built-in policies. It reads no clock and starts nothing.

use std::time::Duration;

use tokio::time::Instant;

use super::{Evidence, HealthOptions, HealthReason, HealthStatus, Judge, Verdict};
use crate::{Fault, ProbeStatus, time::after};

/// The wait for the next probe while a node is failing or recovering.
const FOLLOW_UP: Duration = Duration::from_millis(500);
/// The least time between probes made on demand, so that a flood of timeouts is no flood of probes.
const PROBE_GAP: Duration = Duration::from_millis(100);

/// What an ejected node is tried with.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Trials {
    Probes,
    Queries,
}

#[derive(Debug, Clone, Copy)]
enum Standing {
    /// To `Ejected` at the unhealthy threshold.
    Serving,
    /// To `OnTrial` with the first evidence after `until`.
    Ejected { until: Instant },
    /// To `Serving` at the healthy threshold, or to `Ejected` on a failure.
    OnTrial { since: Instant, successes: u32 },
}

/// When the last of a run of calls went wrong, and how long after the one before.
#[derive(Debug, Clone, Copy, Default)]
struct Latest {
    at: Option<Instant>,
    gap: Duration,
}

impl Latest {
    fn note(&mut self, now: Instant) {
        self.gap = self.at.replace(now).map_or(Duration::ZERO, |at| now - at);
    }

    /// For how long the run may be going on with no sign. On a quiet node, that is many probes.
    fn lasts(self, options: &HealthOptions) -> Duration {
        options.probe_interval.max(self.gap.saturating_mul(2))
    }
}

/// Timeouts since the last successful call, for a policy that has probes to weigh them against.
#[derive(Debug, Clone, Copy, Default)]
struct Timeouts {
    in_a_row: u32,
    /// Those that no probe has confirmed or excused yet.
    unjudged: u32,
    latest: Latest,
    /// Probes pass, and still the timeouts go on.
    steady: bool,
}

/// Trouble that calls have met since the last of them succeeded. A probe vouches only for what it
/// tried, so one that passes wipes none of this.
#[derive(Debug, Clone, Copy, Default)]
struct Unseen {
    /// Failed calls since the last ejection.
    failures: u32,
    /// Ejections with no failed probe since the first of them.
    ejections: u32,
    /// After two of those the probes are known to be blind, and the node is degraded until then.
    suspect_until: Option<Instant>,
    latest: Latest,
}

#[derive(Debug)]
pub(super) struct Machine {
    options: HealthOptions,
    trials: Trials,
    standing: Standing,
    has_answered: bool,
    impaired: bool,
    /// Why it last failed.
    trouble: HealthReason,
    failures: u32,
    /// Counted apart, so that successful queries cannot drown out a probe that keeps failing.
    probe_failures: u32,
    timeouts: Timeouts,
    unseen: Unseen,
    /// A bit for each recent call, set if it failed. Kept only for ejection by error rate.
    recent: u128,
    cooldown: Duration,
    recovered: Option<Instant>,
    next_probe: Instant,
    next_demand: Instant,
    jitter: fastrand::Rng,
}

impl Machine {
    pub(super) fn new(options: HealthOptions, trials: Trials, now: Instant, seed: u64) -> Self {
        Self {
            options,
            trials,
            standing: Standing::Serving,
            has_answered: false,
            impaired: false,
            trouble: HealthReason::Failing,
            failures: 0,
            probe_failures: 0,
            timeouts: Timeouts::default(),
            unseen: Unseen::default(),
            recent: 0,
            cooldown: options.cooldown,
            recovered: None,
            next_probe: now,
            next_demand: now,
            jitter: fastrand::Rng::with_seed(seed),
        }
    }

    fn on_probe(&mut self, status: ProbeStatus, now: Instant) {
        let unjudged = std::mem::take(&mut self.timeouts.unjudged);
        self.next_probe = self.jittered(now, self.options.probe_interval);
        if status.passed() {
            self.probe_failures = 0;
            self.impaired = status == ProbeStatus::Degraded;
            self.unseen.suspect_until.take_if(|until| now >= *until);
            self.succeed(now);
            self.weigh_timeouts(unjudged > 0, now);
        } else {
            self.probe_failures = self.probe_failures.saturating_add(1);
            let trouble = match status {
                ProbeStatus::Misconfigured => HealthReason::Misconfigured,
                _ => HealthReason::Failing,
            };
            self.fail(unjudged.saturating_add(1), trouble, now);
            (self.unseen.ejections, self.unseen.suspect_until) = (0, None);
        }
    }

    /// Calls that wait have nothing to lose by a try, unless the probes are known to be blind.
    fn on_awaited(&mut self, now: Instant) {
        if !self.is_serving() && self.unseen.ejections <= 1 {
            self.standing = Standing::Serving;
            (self.failures, self.probe_failures, self.has_answered) = (0, 0, true);
            self.recovered = Some(now);
            self.follow_up(now);
        }
    }

    fn on_failed_call(&mut self, trouble: HealthReason, now: Instant) {
        self.unseen.failures = self.unseen.failures.saturating_add(1);
        self.unseen.latest.note(now);
        self.suspect(now);
        self.fail(1, trouble, now);
    }

    fn suspect(&mut self, now: Instant) {
        if self.trials == Trials::Probes && self.unseen.ejections > 1 {
            let lasts = self.unseen.latest.lasts(&self.options);
            self.unseen.suspect_until = Some(after(now, lasts));
        }
    }

    fn on_timeout(&mut self, now: Instant) {
        if self.trials == Trials::Queries || !self.is_serving() {
            return self.on_failed_call(HealthReason::Failing, now);
        }
        self.timeouts.in_a_row = self.timeouts.in_a_row.saturating_add(1);
        self.timeouts.unjudged = self.timeouts.unjudged.saturating_add(1);
        self.timeouts.latest.note(now);
        self.demand_probe(now);
    }

    /// After a passing probe: are the timeouts steady, or have they stopped?
    fn weigh_timeouts(&mut self, any_new: bool, now: Instant) {
        // Waiting for a successful call alone would not do: `skip_degraded` sends none.
        let latest = self.timeouts.latest;
        let stopped = |at| now >= after(at, latest.lasts(&self.options));
        if !any_new && latest.at.is_some_and(stopped) {
            self.timeouts.steady = false;
        } else if self.timeouts.in_a_row >= self.options.unhealthy_threshold {
            self.timeouts.steady = true;
            if self.options.timeouts_eject {
                self.failures = self.timeouts.in_a_row;
                self.trouble = HealthReason::QueriesTimingOut;
                self.eject(now);
            }
        }
    }

    /// Adds a call to the recent ones, and ejects a node of which too many have failed.
    fn weigh_call(&mut self, failed: bool, now: Instant) {
        let window = self.options.error_rate_window;
        let Some(percent) = self
            .options
            .error_rate_threshold
            .filter(|_| self.is_serving())
        else {
            return;
        };
        self.recent = (self.recent << 1 | u128::from(failed)) & (u128::MAX >> (128 - window));
        if self.recent.count_ones() * 100 >= percent * window {
            self.trouble = HealthReason::ErrorRate;
            self.eject(now);
        }
    }

    fn succeed(&mut self, now: Instant) {
        self.has_answered = true;
        self.failures = self.unseen.failures;
        if let Standing::OnTrial { since, successes } = self.standing {
            let successes = successes.saturating_add(1);
            if successes >= self.options.healthy_threshold {
                self.standing = Standing::Serving;
                self.probe_failures = 0;
                self.recovered = Some(now);
                self.suspect(now);
            } else {
                self.standing = Standing::OnTrial { since, successes };
                self.follow_up(now);
            }
        }
    }

    fn fail(&mut self, count: u32, trouble: HealthReason, now: Instant) {
        self.failures = self.failures.saturating_add(count);
        self.trouble = trouble;
        if self.is_serving() && self.streak() < self.options.unhealthy_threshold {
            self.follow_up(now);
        } else {
            self.eject(now);
        }
    }

    fn eject(&mut self, now: Instant) {
        let longest = self.options.longest_cooldown();
        let relapsed = self.recovered.is_some_and(|at| now < after(at, longest));
        self.cooldown = if relapsed || !self.is_serving() {
            self.cooldown.saturating_mul(2).min(longest)
        } else {
            self.options.cooldown
        };
        self.unseen.failures = 0;
        self.unseen.ejections = self.unseen.ejections.saturating_add(1);
        let until = after(now, self.cooldown);
        self.standing = Standing::Ejected { until };
        (self.timeouts, self.recent) = (Timeouts::default(), 0);
        self.next_probe = until.max(after(now, PROBE_GAP.min(self.options.probe_interval)));
    }

    fn follow_up(&mut self, now: Instant) {
        let soon = self.jittered(now, FOLLOW_UP.min(self.options.probe_interval));
        self.next_probe = self.next_probe.min(soon);
    }

    fn demand_probe(&mut self, now: Instant) {
        let due = self.next_demand.max(now);
        if due < self.next_probe {
            self.next_probe = due;
            self.next_demand = after(due, PROBE_GAP);
        }
    }

    fn jittered(&mut self, now: Instant, wait: Duration) -> Instant {
        after(now, wait - wait / 1000 * self.jitter.u32(..=100))
    }

    fn is_serving(&self) -> bool {
        matches!(self.standing, Standing::Serving)
    }

    /// Whether a probe made by hand has left a mark that no later probe is planned to clear.
    /// Successful calls then do: a failure at once, and an impairment after a probe interval.
    fn has_lone_probe(&self) -> bool {
        self.trials == Trials::Queries && (self.impaired || self.probe_failures > 0)
    }

    fn streak(&self) -> u32 {
        self.failures.max(self.probe_failures)
    }

    fn serving_verdict(&self) -> Verdict {
        use {HealthReason as Why, HealthStatus as Is};
        let (status, reason) = if self.timeouts.steady {
            (Is::Degraded, Why::QueriesTimingOut)
        } else if self.unseen.suspect_until.is_some() {
            (Is::Degraded, self.trouble)
        } else if self.impaired {
            (Is::Degraded, Why::Impaired)
        } else if self.has_answered {
            (Is::Healthy, Why::Ok)
        } else {
            (Is::Unknown, Why::NotChecked)
        };
        let failing = self.streak() > 0;
        let mut verdict = Verdict::new(status, if failing { self.trouble } else { reason });
        let in_doubt = self.failures > 0
            || self.timeouts.in_a_row > 0
            || self.unseen.ejections > 0
            || self.recent != 0
            || self.has_lone_probe();
        verdict.settled = !self.options.reactive_tracking || (self.has_answered && !in_doubt);
        verdict
    }
}

impl Judge for Machine {
    fn observe(&mut self, evidence: Evidence, now: Instant) {
        if evidence == Evidence::Awaited {
            return self.on_awaited(now);
        }
        if let Standing::Ejected { until } = self.standing {
            if now < until {
                // The probes are not blind, then.
                if matches!(evidence, Evidence::Probe(status) if !status.passed()) {
                    self.unseen.ejections = 0;
                }
                return;
            }
            self.standing = Standing::OnTrial {
                since: until,
                successes: 0,
            };
        }
        match evidence {
            Evidence::Probe(status) => self.on_probe(status, now),
            Evidence::Failure(Fault::WrongRole) => self.demand_probe(now),
            _ if !self.options.reactive_tracking => {}
            Evidence::Success => {
                (self.timeouts, self.unseen) = Default::default();
                if self.has_lone_probe() {
                    self.probe_failures = 0;
                    self.impaired &= now < self.next_probe;
                }
                self.succeed(now);
            }
            Evidence::Failure(Fault::Node) => self.on_failed_call(HealthReason::Failing, now),
            Evidence::Failure(Fault::Config) => {
                self.on_failed_call(HealthReason::Misconfigured, now)
            }
            // The node answered, which ends a run of failures. It is no pass of a trial, since
            // some of these errors arise in the driver before anything is sent.
            Evidence::Failure(Fault::Query) if self.is_serving() => {
                (self.failures, self.unseen.failures) = (0, 0);
            }
            Evidence::Failure(_) | Evidence::Awaited => {}
            Evidence::Timeout => self.on_timeout(now),
        }
        match evidence {
            Evidence::Success | Evidence::Failure(Fault::Query) => self.weigh_call(false, now),
            Evidence::Failure(Fault::Node | Fault::Config) => self.weigh_call(true, now),
            Evidence::Timeout if self.trials == Trials::Queries => self.weigh_call(true, now),
            _ => {}
        }
    }

    fn verdict(&self) -> Verdict {
        let out = |reason, trial| (Verdict::new(HealthStatus::Unhealthy, reason), Some(trial));
        let (verdict, trial_at) = match self.standing {
            Standing::Serving => (self.serving_verdict(), None),
            Standing::Ejected { until } => out(self.trouble, until),
            Standing::OnTrial {
                since,
                successes: 0,
            } => out(self.trouble, since),
            Standing::OnTrial { since, .. } => out(HealthReason::Recovering, since),
        };
        let verdict = verdict.failures(self.streak());
        match self.trials {
            Trials::Probes => verdict.probe_at(self.next_probe),
            Trials::Queries => Verdict {
                trial_at,
                ..verdict
            },
        }
    }
}

#[cfg(test)]
mod tests;
