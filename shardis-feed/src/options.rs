//! A feed's limits and timings.

use std::time::Duration;

use shardis_core::ConfigError;

/// A longer lease would leave a dead instance's shards unread for hours.
pub(crate) const LONGEST_LEASE: Duration = Duration::from_secs(3600);
const SHORTEST_LEASE: Duration = Duration::from_millis(100);
const LARGEST_BATCH: usize = 1000;
const LONGEST_STORE_CALL: Duration = Duration::from_secs(5);

const fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

macro_rules! options {
    ($($(#[$doc:meta])* $name:ident: $type:ty = $default:expr,)*) => {
        /// A feed's limits and timings. Those that cannot work are reported when it starts.
        ///
        /// ```
        /// # mod shardis { pub use shardis_feed as feed; }
        /// use std::time::Duration;
        /// use shardis::feed::FeedOptions;
        ///
        /// let options = FeedOptions::default()
        ///     .checkpoint_interval(Duration::from_secs(1))
        ///     .retries(5);
        /// ```
        #[derive(Debug, Clone, PartialEq)]
        pub struct FeedOptions {
            $(pub(crate) $name: $type,)*
        }

        impl Default for FeedOptions {
            fn default() -> Self {
                Self { $($name: $default,)* }
            }
        }

        impl FeedOptions {$(
            $(#[$doc])*
            #[must_use]
            pub fn $name(mut self, value: $type) -> Self {
                self.$name = value;
                self
            }
        )*}
    };
}

options! {
    /// How many events of one shard may be read and not yet acknowledged: 10,000. A consumer that
    /// acknowledges in groups must keep a group under half of this.
    max_unacknowledged: usize = 10_000,
    /// The longest time between two checkpoints of a shard: 5 s.
    checkpoint_interval: Duration = secs(5),
    /// How many acknowledged events bring a checkpoint on sooner: 1,000.
    checkpoint_events: usize = 1000,
    /// How many of a shard's latest events are remembered, to drop their duplicates: 10,000.
    duplicate_events: usize = 10_000,
    /// For how long they are remembered: 3 min.
    duplicate_window: Duration = secs(180),
    /// A longer time between two events is counted as a silence: 5 min.
    silence_after: Duration = secs(300),
    /// A shard that is further behind is marked as lagging: 30 s. One whose consumer has events
    /// to take, and acknowledges none for ten times as long, is stalled, and unhealthy.
    lag_limit: Duration = secs(30),
    /// How long a shard may take over one request: 30 s. It doubles with each timeout in a row, up
    /// to 16 times, as a server may have much history to search.
    timeout: Duration = secs(30),
    /// How often a failing stream is retried before it ends: 15 times.
    retries: u32 = 15,
    /// The wait before the first retry, which doubles for each one after: 2 s.
    retry_delay: Duration = secs(2),
    /// Where that doubling stops: 180 s.
    max_retry_delay: Duration = secs(180),
    /// By what share of itself each wait is varied: 0.1.
    jitter: f64 = 0.1,
    /// The wait before a stream that has ended is subscribed again, which doubles each time: 30 s.
    resubscribe_delay: Duration = secs(30),
    /// The longest such wait: 10 min.
    max_resubscribe_delay: Duration = secs(600),
    /// For how long after a stream first ended it is subscribed again: 24 h.
    resubscribe_for: Duration = secs(24 * 3600),
    /// How many failures in a row make a stream unhealthy: 5.
    unhealthy_threshold: u32 = 5,
    /// How long an instance keeps a shard without renewing its lease: 15 s. A dead instance's
    /// shards wait about this long.
    lease_duration: Duration = secs(15),
    /// How long a shutdown or handoff waits for acknowledgements: 10 s.
    drain_timeout: Duration = secs(10),
    /// How long it then tries to save its last checkpoint: 5 s.
    final_checkpoint_timeout: Duration = secs(5),
}

impl FeedOptions {
    pub(crate) fn validate(&self) -> Result<(), ConfigError> {
        let zeros = [
            ("max_unacknowledged", self.max_unacknowledged == 0),
            ("checkpoint_interval", self.checkpoint_interval.is_zero()),
            ("checkpoint_events", self.checkpoint_events == 0),
            ("silence_after", self.silence_after.is_zero()),
            ("lag_limit", self.lag_limit.is_zero()),
            ("retry_delay", self.retry_delay.is_zero()),
            ("resubscribe_delay", self.resubscribe_delay.is_zero()),
            ("unhealthy_threshold", self.unhealthy_threshold == 0),
            (
                "final_checkpoint_timeout",
                self.final_checkpoint_timeout.is_zero(),
            ),
        ];
        if let Some((name, _)) = zeros.iter().find(|(_, zero)| *zero) {
            return Err(ConfigError::new(format!("{name} must be above zero")));
        }
        let problem = if self.timeout < secs(2) {
            "timeout must be at least 2 s, as a quiet shard answers once a second"
        } else if self.max_retry_delay < self.retry_delay {
            "max_retry_delay must be at least retry_delay"
        } else if self.max_resubscribe_delay < self.resubscribe_delay {
            "max_resubscribe_delay must be at least resubscribe_delay"
        } else if !(0.0..1.0).contains(&self.jitter) {
            "jitter must be at least 0 and below 1"
        } else if !(SHORTEST_LEASE..=LONGEST_LEASE).contains(&self.lease_duration) {
            "lease_duration must be from 100 ms to 1 h"
        } else {
            return Ok(());
        };
        Err(ConfigError::new(problem))
    }

    /// How many events are asked for at once.
    pub(crate) fn batch(&self) -> usize {
        (self.max_unacknowledged / 2).clamp(1, LARGEST_BATCH)
    }

    pub(crate) fn stall_limit(&self) -> Duration {
        self.lag_limit.saturating_mul(10)
    }

    /// How often a lease is renewed, so that it outlasts one failed renewal.
    pub(crate) fn renewal(&self) -> Duration {
        self.lease_duration / 3
    }

    pub(crate) fn store_timeout(&self) -> Duration {
        // A store that always takes longer than a short lease's renewal must still get to answer.
        self.renewal().clamp(secs(1), LONGEST_STORE_CALL)
    }
}
