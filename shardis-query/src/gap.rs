//! A shard that is missing from an answer, and why.

use std::{fmt, time::Duration};

use serde::Serialize;
use shardis_core::{
    Fault, Key, ShardId,
    time::{self, Human},
};

/// A targeted shard that did not answer.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct Gap {
    shard: ShardId,
    #[serde(flatten)]
    reason: GapReason,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(crate) keys: Vec<Key<'static>>,
}

impl Gap {
    pub(crate) fn new(shard: ShardId, reason: GapReason) -> Self {
        let keys = Vec::new();
        Self {
            shard,
            reason,
            keys,
        }
    }

    /// The missing shard.
    pub fn shard(&self) -> &ShardId {
        &self.shard
    }

    /// Why it is missing.
    pub fn reason(&self) -> &GapReason {
        &self.reason
    }

    /// In a query by [`keys`](crate::Cluster::keys), those that this shard owns.
    pub fn keys(&self) -> &[Key<'static>] {
        &self.keys
    }
}

impl fmt::Display for Gap {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.shard, self.reason)
    }
}

/// Why a shard is missing from an answer.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[serde(tag = "reason", rename_all = "snake_case")]
#[non_exhaustive]
pub enum GapReason {
    /// It had no node fit to ask, and was sent nothing.
    #[non_exhaustive]
    Skipped {
        /// What made it unfit.
        why: SkipReason,
        /// The same in words, with the error behind it.
        cause: String,
        /// How long until it is next tried, if that is planned.
        #[serde(rename = "retry_after_ms", serialize_with = "time::optional_millis")]
        retry_after: Option<Duration>,
    },
    /// It was asked, and gave an error.
    #[non_exhaustive]
    Failed {
        /// Whose fault that was.
        fault: Fault,
        /// The error in words.
        cause: String,
    },
    /// It had not answered by the deadline. If this was a write, nothing had been sent.
    #[non_exhaustive]
    TimedOut {
        /// The query's timeout.
        #[serde(rename = "after_ms", serialize_with = "time::millis")]
        after: Duration,
    },
    /// The node, or the cluster's queue for it, had no room.
    #[non_exhaustive]
    Overloaded {
        /// What was full.
        cause: String,
    },
    /// A write was sent, and may or may not have been applied.
    #[non_exhaustive]
    OutcomeUnknown {
        /// Why no reply came.
        cause: String,
    },
    /// Its stream broke or stalled after some rows, which have been passed on.
    #[non_exhaustive]
    CutOff {
        /// How many, counting those that an offset skipped.
        rows: u64,
        /// What cut it off.
        cause: String,
    },
    /// Its stream has not ended yet. No final coverage has this.
    Pending,
    /// The query ended for another reason before this shard had answered, or been asked.
    Cancelled,
}

impl GapReason {
    pub(crate) fn skipped(why: SkipReason, cause: String) -> Self {
        let retry_after = None;
        Self::Skipped {
            why,
            cause,
            retry_after,
        }
    }

    /// The name used in JSON and labels.
    pub const fn as_str(&self) -> &'static str {
        match self {
            Self::Skipped { .. } => "skipped",
            Self::Failed { .. } => "failed",
            Self::TimedOut { .. } => "timed_out",
            Self::Overloaded { .. } => "overloaded",
            Self::OutcomeUnknown { .. } => "outcome_unknown",
            Self::CutOff { .. } => "cut_off",
            Self::Pending => "pending",
            Self::Cancelled => "cancelled",
        }
    }
}

impl fmt::Display for GapReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Skipped { cause, .. } => write!(f, "skipped ({cause})"),
            Self::Failed { cause, .. } => write!(f, "failed ({cause})"),
            Self::TimedOut { after } => write!(f, "timed out after {}", Human(*after)),
            Self::Overloaded { cause } => write!(f, "overloaded ({cause})"),
            Self::OutcomeUnknown { cause } => {
                write!(f, "may or may not have applied the write ({cause})")
            }
            Self::CutOff { rows: 1, cause } => write!(f, "cut off after 1 row ({cause})"),
            Self::CutOff { rows, cause } => write!(f, "cut off after {rows} rows ({cause})"),
            Self::Pending => f.write_str("pending"),
            Self::Cancelled => f.write_str("cancelled"),
        }
    }
}

/// Why a shard was not asked.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum SkipReason {
    /// It is unhealthy.
    Unhealthy,
    /// It is degraded, and the query leaves degraded nodes out.
    Degraded,
    /// It is out for maintenance.
    Maintenance,
    /// Its lag is over the query's `max_lag`, or unknown.
    Lagging,
    /// The query needs the primary, and no node claims to be it.
    NoPrimary,
    /// The query needs the primary, and more than one node claims to be it.
    TwoPrimaries,
    /// It may have lost a write of the query's session in a failover.
    WriteLost,
}

impl SkipReason {
    /// The name used in JSON and labels.
    pub const fn as_str(self) -> &'static str {
        match self {
            Self::Unhealthy => "unhealthy",
            Self::Degraded => "degraded",
            Self::Maintenance => "maintenance",
            Self::Lagging => "lagging",
            Self::NoPrimary => "no_primary",
            Self::TwoPrimaries => "two_primaries",
            Self::WriteLost => "write_lost",
        }
    }
}
