//! The numbers behind the built-in policies.

use std::time::Duration;

use crate::{ConfigError, time::Human};

/// Thresholds and times for [`PeriodicPolicy`](crate::PeriodicPolicy) and
/// [`ReactivePolicy`](crate::ReactivePolicy). Start from a preset, and change what you need.
///
/// ```
/// # use shardis_core as shardis;
/// use std::time::Duration;
/// use shardis::HealthOptions;
///
/// let options = HealthOptions::high_availability().cooldown(Duration::from_secs(5));
/// ```
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[must_use]
pub struct HealthOptions {
    pub(super) probe_interval: Duration,
    pub(super) probe_timeout: Duration,
    pub(super) unhealthy_threshold: u32,
    pub(super) healthy_threshold: u32,
    pub(super) cooldown: Duration,
    growth: Growth,
    pub(super) reactive_tracking: bool,
    pub(super) timeouts_eject: bool,
    pub(super) lag_limit: Duration,
    pub(super) error_rate_threshold: Option<u32>,
    pub(super) error_rate_window: u32,
}

/// How far the cooldown may grow.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Growth {
    /// A preset's limit gives way to a longer cooldown.
    Preset(Duration),
    /// The user's own limit below their cooldown is a mistake to report.
    Chosen(Duration),
}

impl Default for HealthOptions {
    fn default() -> Self {
        Self::production()
    }
}

impl HealthOptions {
    const fn preset(interval: u64, timeout: u64, down: u32, up: u32, cooldown: u64) -> Self {
        Self {
            probe_interval: Duration::from_secs(interval),
            probe_timeout: Duration::from_secs(timeout),
            unhealthy_threshold: down,
            healthy_threshold: up,
            cooldown: Duration::from_secs(cooldown),
            growth: Growth::Preset(Duration::ZERO),
            reactive_tracking: true,
            timeouts_eject: false,
            lag_limit: Duration::from_secs(30),
            error_rate_threshold: None,
            error_rate_window: 20,
        }
    }

    /// A probe every 30 s, given 5 s. Out after 3 failures, for 60 s; back after 2 successes.
    pub const fn production() -> Self {
        Self::preset(30, 5, 3, 2, 60)
    }

    /// A probe every 5 s, given 5 s. Out after 2 failures, for 10 s; back after 1 success.
    pub const fn development() -> Self {
        Self::preset(5, 5, 2, 1, 10)
    }

    /// A probe every 10 s, given 3 s. Out after 2 failures, for 30 s; back after 3 successes.
    pub const fn high_availability() -> Self {
        Self::preset(10, 3, 2, 3, 30)
    }

    /// A probe every 5 s, given 2 s. Out after 3 failures, for 250 ms growing to 10 s; back after
    /// 2 successes. A cluster with no policy of its own uses this.
    pub const fn responsive() -> Self {
        Self {
            cooldown: Duration::from_millis(250),
            growth: Growth::Preset(Duration::from_secs(10)),
            ..Self::preset(5, 2, 3, 2, 0)
        }
    }

    /// The time between probes of a well node, less up to a tenth of jitter.
    pub const fn probe_interval(mut self, interval: Duration) -> Self {
        self.probe_interval = interval;
        self
    }

    /// How long a probe may take before it has failed.
    pub const fn probe_timeout(mut self, timeout: Duration) -> Self {
        self.probe_timeout = timeout;
        self
    }

    /// How many failures in a row eject a node.
    pub const fn unhealthy_threshold(mut self, failures: u32) -> Self {
        self.unhealthy_threshold = failures;
        self
    }

    /// How many trials in a row an ejected node must pass to serve again.
    pub const fn healthy_threshold(mut self, successes: u32) -> Self {
        self.healthy_threshold = successes;
        self
    }

    /// How long an ejected node is left alone before a trial.
    pub const fn cooldown(mut self, cooldown: Duration) -> Self {
        self.cooldown = cooldown;
        self
    }

    /// Lets the cooldown double, up to `longest`, with each failed trial or early relapse. Serving
    /// for `longest` without an ejection resets it.
    pub const fn max_cooldown(mut self, longest: Duration) -> Self {
        self.growth = Growth::Chosen(longest);
        self
    }

    /// Whether the outcomes of queries count, beside those of probes. On by default.
    pub const fn reactive_tracking(mut self, on: bool) -> Self {
        self.reactive_tracking = on;
        self
    }

    /// Whether a node whose probes pass while its queries keep timing out is ejected, rather than
    /// called degraded. Off by default, since the queries may be at fault.
    pub const fn timeouts_eject(mut self, on: bool) -> Self {
        self.timeouts_eject = on;
        self
    }

    /// How far behind its primary a replica may be before it is degraded. The default is 30 s.
    pub const fn lag_limit(mut self, limit: Duration) -> Self {
        self.lag_limit = limit;
        self
    }

    /// Also ejects a node when this percentage of its recent calls have failed by its own fault,
    /// in a row or not. Off by default.
    pub const fn error_rate_threshold(mut self, percent: u32) -> Self {
        self.error_rate_threshold = Some(percent);
        self
    }

    /// How many calls are recent, from 1 to 128. The default is 20.
    pub const fn error_rate_window(mut self, calls: u32) -> Self {
        self.error_rate_window = calls;
        self
    }

    pub(super) fn longest_cooldown(&self) -> Duration {
        let (Growth::Preset(longest) | Growth::Chosen(longest)) = self.growth;
        longest.max(self.cooldown)
    }

    pub(super) fn validate(&self) -> Result<(), ConfigError> {
        let zeros = [
            ("probe_interval", self.probe_interval.is_zero()),
            ("probe_timeout", self.probe_timeout.is_zero()),
            ("unhealthy_threshold", self.unhealthy_threshold == 0),
            ("healthy_threshold", self.healthy_threshold == 0),
        ];
        if let Some((name, _)) = zeros.iter().find(|(_, zero)| *zero) {
            return Err(ConfigError::new(format!("{name} must be more than zero")));
        }
        if !matches!(self.error_rate_threshold, None | Some(1..=100)) {
            return Err(ConfigError::new(
                "error_rate_threshold must be a percentage from 1 to 100",
            ));
        }
        if !(1..=u128::BITS).contains(&self.error_rate_window) {
            return Err(ConfigError::new(
                "error_rate_window must be from 1 to 128 calls",
            ));
        }
        if self.error_rate_threshold.is_some() && !self.reactive_tracking {
            return Err(ConfigError::new(
                "error_rate_threshold counts queries, so it needs reactive_tracking",
            ));
        }
        match self.growth {
            Growth::Chosen(longest) if longest < self.cooldown => Err(ConfigError::new(format!(
                "max_cooldown ({}) must be at least the cooldown ({})",
                Human(longest),
                Human(self.cooldown)
            ))),
            _ => Ok(()),
        }
    }
}
