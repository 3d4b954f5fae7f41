//! The words of health.

use std::fmt;

use serde::Serialize;

/// How a node, a shard or a cluster is.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum HealthStatus {
    /// It has not answered yet. It is served as if healthy.
    Unknown,
    /// It answers well.
    Healthy,
    /// It answers, but is slow, lagging or impaired. It is served.
    Degraded,
    /// It is not asked.
    Unhealthy,
}

impl HealthStatus {
    /// The name used in JSON and labels.
    pub const fn as_str(self) -> &'static str {
        match self {
            Self::Unknown => "unknown",
            Self::Healthy => "healthy",
            Self::Degraded => "degraded",
            Self::Unhealthy => "unhealthy",
        }
    }

    /// Whether queries are sent to it.
    pub const fn serves(self) -> bool {
        !matches!(self, Self::Unhealthy)
    }
}

impl fmt::Display for HealthStatus {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

/// Why a node has its status, for programs to match on.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum HealthReason {
    /// Nothing is known yet.
    NotChecked,
    /// Nothing is wrong.
    Ok,
    /// Its latest calls or probes failed.
    Failing,
    /// It fails in a way that needs a person: a wrong password, no such database.
    Misconfigured,
    /// Its probe says that it is slow, lagging or otherwise impaired.
    Impaired,
    /// Its probes pass, but its queries keep timing out.
    QueriesTimingOut,
    /// Too large a share of its recent calls failed.
    ErrorRate,
    /// An operator has taken it out.
    Maintenance,
    /// It has passed a trial, and must pass more.
    Recovering,
}

impl HealthReason {
    /// The name used in JSON and labels.
    pub const fn as_str(self) -> &'static str {
        match self {
            Self::NotChecked => "not_checked",
            Self::Ok => "ok",
            Self::Failing => "failing",
            Self::Misconfigured => "misconfigured",
            Self::Impaired => "impaired",
            Self::QueriesTimingOut => "queries_timing_out",
            Self::ErrorRate => "error_rate",
            Self::Maintenance => "maintenance",
            Self::Recovering => "recovering",
        }
    }
}

impl fmt::Display for HealthReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}
