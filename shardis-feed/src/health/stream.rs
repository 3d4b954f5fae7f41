//! The report on one shard's stream.

use std::{
    fmt,
    time::{Duration, SystemTime},
};

use serde::Serialize;
use shardis_core::{
    HealthStatus, ShardId,
    time::{millis, optional_unix_millis},
};

use crate::FeedOptions;

/// Whether an instance is reading a shard.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum StreamPhase {
    /// It is reading, or retrying.
    Active,
    /// An error has ended the stream, which waits for the supervisor or for a person.
    Terminated,
    /// It does not hold the shard.
    #[default]
    Unsubscribed,
}

/// Why a stream has its status, for programs to match on.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum StreamReason {
    /// Nothing has failed since it last worked.
    Healthy,
    /// It is being retried: degraded, and unhealthy from the threshold on.
    ActiveFailing,
    /// It reached the threshold, but has not failed for 5 minutes.
    ActiveRecovering,
    /// It reached the threshold, and has neither failed nor opened for 30 minutes.
    ActiveStale,
    /// It has ended, in an outage of under 30 minutes.
    TerminatedRetrying,
    /// It has ended, in a longer one.
    TerminatedStale,
    /// Its lease has run out, so it hands out nothing until the checkpoint store renews it.
    Paused,
    /// It has events, and the consumer has acknowledged none for ten times the lag limit.
    Stalled,
}

impl StreamReason {
    /// The name used in JSON and labels.
    pub const fn as_str(self) -> &'static str {
        match self {
            Self::Healthy => "healthy",
            Self::ActiveFailing => "active_failing",
            Self::ActiveRecovering => "active_recovering",
            Self::ActiveStale => "active_stale",
            Self::TerminatedRetrying => "terminated_retrying",
            Self::TerminatedStale => "terminated_stale",
            Self::Paused => "paused",
            Self::Stalled => "stalled",
        }
    }
}

impl fmt::Display for StreamReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

/// One shard's stream, as this instance knows it. A recovery wipes none of its history.
#[derive(Debug, Clone, Serialize)]
pub struct StreamHealth {
    pub(super) shard: ShardId,
    pub(super) phase: StreamPhase,
    pub(super) status: Option<HealthStatus>,
    pub(super) reason: Option<StreamReason>,
    pub(super) consecutive_failures: u32,
    #[serde(
        rename = "last_success_unix_ms",
        serialize_with = "optional_unix_millis"
    )]
    pub(super) last_success: Option<SystemTime>,
    #[serde(
        rename = "last_failure_unix_ms",
        serialize_with = "optional_unix_millis"
    )]
    pub(super) last_failure: Option<SystemTime>,
    pub(super) last_error: Option<String>,
    #[serde(
        rename = "outage_since_unix_ms",
        serialize_with = "optional_unix_millis"
    )]
    pub(super) outage_since: Option<SystemTime>,
    #[serde(
        rename = "last_outage_start_unix_ms",
        serialize_with = "optional_unix_millis"
    )]
    pub(super) last_outage_start: Option<SystemTime>,
    #[serde(
        rename = "last_outage_end_unix_ms",
        serialize_with = "optional_unix_millis"
    )]
    pub(super) last_outage_end: Option<SystemTime>,
    #[serde(rename = "lag_ms", serialize_with = "millis")]
    pub(crate) lag: Duration,
    pub(crate) lagging: bool,
    pub(crate) stale: bool,
    pub(super) events: u64,
    pub(super) events_per_second: f64,
    pub(crate) unacknowledged: usize,
    /// It has ended, or reached the threshold, and has not worked since.
    #[serde(skip)]
    pub(super) is_down: bool,
}

impl StreamHealth {
    pub(crate) fn set_lag(&mut self, lag: Duration, options: &FeedOptions) {
        (self.lag, self.lagging) = (lag, lag > options.lag_limit);
    }

    /// Makes it unhealthy, unless it is so already for a failure of its own.
    pub(crate) fn hinder(&mut self, reason: StreamReason) {
        if self.status.is_some_and(HealthStatus::serves) {
            (self.status, self.reason) = (Some(HealthStatus::Unhealthy), Some(reason));
        }
    }

    /// The shard.
    pub fn shard(&self) -> &ShardId {
        &self.shard
    }

    /// Whether this instance is reading it.
    pub fn phase(&self) -> StreamPhase {
        self.phase
    }

    /// How the stream is. None if it is left out of the feed's health, as it is while another
    /// instance has the shard.
    pub fn status(&self) -> Option<HealthStatus> {
        self.status
    }

    /// The reason for that status.
    pub fn reason(&self) -> Option<StreamReason> {
        self.reason
    }

    /// How often it has failed in a row. Only the success of what failed resets this: the opening
    /// of a cursor, a read, or the acknowledgement of an event that was dropped.
    pub fn consecutive_failures(&self) -> u32 {
        self.consecutive_failures
    }

    /// When the shard last answered, with events or without.
    pub fn last_success(&self) -> Option<SystemTime> {
        self.last_success
    }

    /// When it last failed.
    pub fn last_failure(&self) -> Option<SystemTime> {
        self.last_failure
    }

    /// The cause of that failure.
    pub fn last_error(&self) -> Option<&str> {
        self.last_error.as_deref()
    }

    /// When the present outage began, if there is one.
    pub fn outage_since(&self) -> Option<SystemTime> {
        self.outage_since
    }

    /// When the latest outage began, even if it has ended.
    pub fn last_outage_start(&self) -> Option<SystemTime> {
        self.last_outage_start
    }

    /// When it ended, unless it goes on.
    pub fn last_outage_end(&self) -> Option<SystemTime> {
        self.last_outage_end
    }

    /// The age of the oldest unacknowledged event, to about a second; or else how far the stream is
    /// behind its server. It is zero on a quiet collection, and grows through an outage or a
    /// pause, and once the feed has stopped.
    pub fn lag(&self) -> Duration {
        self.lag
    }

    /// Whether that is over [`lag_limit`](crate::FeedOptions::lag_limit).
    pub fn is_lagging(&self) -> bool {
        self.lagging
    }

    /// Whether there is a gap whose notice, or rescan, has yet to be acknowledged.
    pub fn is_stale(&self) -> bool {
        self.stale
    }

    /// How many changes and scanned documents this instance has read.
    pub fn events(&self) -> u64 {
        self.events
    }

    /// Their rate over the last few seconds.
    pub fn events_per_second(&self) -> f64 {
        self.events_per_second
    }

    /// How many have been read, counting from the oldest that has not been acknowledged.
    pub fn unacknowledged(&self) -> usize {
        self.unacknowledged
    }
}
