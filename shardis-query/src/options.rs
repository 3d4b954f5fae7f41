//! What a query can set, over what its cluster has set.

use std::time::Duration;

use crate::Availability;

/// The options that a query runs with.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Options {
    pub(crate) availability: Availability,
    pub(crate) timeout: Duration,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            availability: Availability::strict(),
            timeout: Duration::from_secs(10),
        }
    }
}

/// What one query has set.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Overrides {
    pub(crate) availability: Option<Availability>,
    pub(crate) timeout: Option<Duration>,
    pub(crate) ignore_health: bool,
    pub(crate) skip_degraded: bool,
}

impl Overrides {
    pub(crate) fn over(&self, defaults: &Options) -> Options {
        let mut availability = self.availability.unwrap_or(defaults.availability);
        availability.ignore_health |= self.ignore_health;
        availability.skip_degraded |= self.skip_degraded;
        Options {
            availability,
            timeout: self.timeout.unwrap_or(defaults.timeout),
        }
    }
}

/// The setters of a query type that has an `overrides` field.
macro_rules! setters {
    (one) => {
        /// How long the query may take, with its waiting, connecting and retries. The default is
        /// the cluster's.
        pub fn timeout(mut self, timeout: std::time::Duration) -> Self {
            self.overrides.timeout = Some(timeout);
            self
        }

        /// Asks nodes whatever their status.
        pub fn ignore_health(mut self) -> Self {
            self.overrides.ignore_health = true;
            self
        }

        /// Leaves degraded nodes out, as well as unhealthy ones.
        pub fn skip_degraded(mut self) -> Self {
            self.overrides.skip_degraded = true;
            self
        }
    };
    (many) => {
        /// How many of the targeted shards must answer. The default is the cluster's.
        pub fn availability(mut self, availability: $crate::Availability) -> Self {
            self.overrides.availability = Some(availability);
            self
        }

        $crate::options::setters!(one);
    };
}

pub(crate) use setters;
