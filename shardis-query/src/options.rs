//! What a query can set, over what its cluster has set.

use std::{sync::Arc, time::Duration};

use shardis_core::ReadPreference;

use crate::{Availability, Hedge, marks::Marks};

/// The options that a query runs with.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Options {
    pub(crate) availability: Availability,
    pub(crate) timeout: Duration,
    pub(crate) max_concurrency: usize,
    pub(crate) max_rows: usize,
    pub(crate) read_preference: ReadPreference,
    pub(crate) max_lag: Option<Duration>,
    pub(crate) hedge: Hedge,
    pub(crate) allowance: Allowance,
    /// Zero if it is off.
    pub(crate) failover_window: Duration,
}

/// How many hedges and retries there may be.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Allowance {
    pub(crate) percent: u32,
    /// Extra attempts per second that need no savings.
    pub(crate) floor: u32,
}

impl Options {
    pub(crate) fn check(&self, cluster_size: usize) -> Result<(), String> {
        if self.max_concurrency == 0 {
            return Err("max_concurrency must be more than zero".into());
        }
        self.availability.check(cluster_size)
    }

    /// How many of the shards that are asked must answer.
    pub(crate) fn required(&self, asked: usize) -> usize {
        self.availability.of(asked)
    }
}

impl Default for Options {
    fn default() -> Self {
        Self {
            availability: Availability::strict(),
            timeout: Duration::from_secs(10),
            max_concurrency: usize::MAX,
            max_rows: usize::MAX,
            read_preference: ReadPreference::default(),
            max_lag: None,
            hedge: Hedge::Off,
            failover_window: Duration::ZERO,
            allowance: Allowance {
                percent: 10,
                floor: 10,
            },
        }
    }
}

/// What one query has set.
#[derive(Debug, Clone, Default)]
pub(crate) struct Overrides {
    pub(crate) session: Option<Arc<Marks>>,
    pub(crate) availability: Option<Availability>,
    pub(crate) timeout: Option<Duration>,
    pub(crate) max_concurrency: Option<usize>,
    pub(crate) max_rows: Option<usize>,
    pub(crate) read_preference: Option<ReadPreference>,
    pub(crate) max_lag: Option<Duration>,
    pub(crate) hedge: Option<Hedge>,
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
            max_concurrency: self.max_concurrency.unwrap_or(defaults.max_concurrency),
            max_rows: self.max_rows.unwrap_or(defaults.max_rows),
            read_preference: self.read_preference.unwrap_or(defaults.read_preference),
            max_lag: self.max_lag.or(defaults.max_lag),
            hedge: self.hedge.unwrap_or(defaults.hedge),
            ..*defaults
        }
    }
}

/// The setters of a query type that has an `overrides` field.
macro_rules! setters {
    (one) => {
        pub(crate) fn in_session(mut self, marks: &std::sync::Arc<$crate::marks::Marks>) -> Self {
            self.overrides.session = Some(marks.clone());
            self
        }

        $crate::options::setters!(options);
    };
    (options) => {
        /// How long the query may take, with its waiting, connecting and retries. The default is
        /// the cluster's.
        pub fn timeout(mut self, timeout: std::time::Duration) -> Self {
            self.overrides.timeout = Some(timeout);
            self
        }

        /// Which of a shard's nodes may serve a read. The default is the cluster's.
        pub fn read_preference(mut self, preference: shardis_core::ReadPreference) -> Self {
            self.overrides.read_preference = Some(preference);
            self
        }

        /// Keeps a read off replicas that may be further behind than this, or whose lag is
        /// unknown. The default is the cluster's.
        pub fn max_lag(mut self, lag: std::time::Duration) -> Self {
            self.overrides.max_lag = Some(lag);
            self
        }

        /// When a slow read is also tried on another node. The default is the cluster's.
        pub fn hedge(mut self, hedge: $crate::Hedge) -> Self {
            self.overrides.hedge = Some(hedge);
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

        /// How many shards are asked at once; the rest wait their turn, within the same deadline.
        /// The default is the cluster's.
        pub fn max_concurrency(mut self, shards: usize) -> Self {
            self.overrides.max_concurrency = Some(shards);
            self
        }

        /// How many rows the query may buffer before it fails with
        /// [`TooManyRows`](crate::ErrorKind::TooManyRows). The default is the cluster's.
        pub fn max_rows(mut self, rows: usize) -> Self {
            self.overrides.max_rows = Some(rows);
            self
        }

        $crate::options::setters!(one);
    };
}

pub(crate) use setters;
