//! The `health` table of a cluster.

use serde::Deserialize;
use shardis_core::{HealthOptions, HealthPolicy, NoOpPolicy, PeriodicPolicy, ReactivePolicy};

use super::{
    problem::Problem,
    values::{Count, Span, names, set},
};

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[serde(expecting = "a table such as [clusters.orders.health]")]
pub(super) struct HealthSection {
    policy: PolicyName,
    preset: Preset,
    probe_interval: Option<Span>,
    probe_timeout: Option<Span>,
    unhealthy_threshold: Option<Count>,
    healthy_threshold: Option<Count>,
    cooldown: Option<Span>,
    max_cooldown: Option<Span>,
    reactive_tracking: Option<bool>,
    timeouts_eject: Option<bool>,
    lag_limit: Option<Span>,
    error_rate_threshold: Option<Count>,
    error_rate_window: Option<Count>,
}

#[derive(Debug, Clone, Copy, Default)]
enum PolicyName {
    #[default]
    Periodic,
    Reactive,
    NoOp,
}

names!(PolicyName, "health policy":
    "periodic" => Self::Periodic,
    "reactive" => Self::Reactive,
    "no-op" => Self::NoOp,
);

#[derive(Debug, Clone, Copy)]
struct Preset(HealthOptions);

names!(Preset, "health preset":
    "responsive" => Self(HealthOptions::responsive()),
    "production" => Self(HealthOptions::production()),
    "default" => Self(HealthOptions::default()),
    "high-availability" => Self(HealthOptions::high_availability()),
    "development" => Self(HealthOptions::development()),
);

impl Default for Preset {
    fn default() -> Self {
        Self(HealthOptions::responsive())
    }
}

impl HealthSection {
    pub(super) fn options(&self) -> HealthOptions {
        let mut options = self.preset.0;
        set!(options, self, probe_interval, probe_timeout, cooldown, max_cooldown => |span| span.0);
        set!(options, self, unhealthy_threshold, healthy_threshold => |count| count.0);
        set!(options, self, reactive_tracking, timeouts_eject => |on| *on);
        set!(options, self, lag_limit, error_rate_threshold, error_rate_window => |value| value.0);
        options
    }

    pub(super) fn policy(&self) -> Box<dyn HealthPolicy> {
        match self.policy {
            PolicyName::Periodic => Box::new(PeriodicPolicy::new(self.options())),
            PolicyName::Reactive => Box::new(ReactivePolicy::new(self.options())),
            PolicyName::NoOp => Box::new(NoOpPolicy),
        }
    }

    pub(super) fn check(&self) -> Result<(), Problem> {
        let checked = PeriodicPolicy::new(self.options()).validate();
        let checked = checked.and_then(|()| self.policy().validate());
        checked.map_err(|error| Problem::of_option(&error).at("health"))
    }
}
