//! Asking a node how it is.

use std::time::Duration;

use async_trait::async_trait;

use crate::{Position, Role, text};

/// A check of one node, made on a connection that queries do not use.
///
/// Implement it under the `async-trait` crate's attribute, as the example of
/// [`Backend`](crate::Backend) does.
#[async_trait]
pub trait HealthProbe: Send + Sync + 'static {
    /// Checks the node once. A panic counts as a failed probe.
    ///
    /// # Cancellation
    /// The future is dropped at the probe timeout and at shutdown. The next probe must not depend
    /// on this one having finished.
    async fn probe(&self) -> ProbeOutcome;
}

/// What a probe found. Two are equal whatever their [positions](Self::with_position).
#[derive(Debug, Clone, Eq)]
pub struct ProbeOutcome {
    status: ProbeStatus,
    description: String,
    role: Option<Role>,
    lag: Option<Duration>,
    note: Option<String>,
    pub(crate) is_empty: bool,
    pub(crate) position: Option<Position>,
}

impl PartialEq for ProbeOutcome {
    fn eq(&self, other: &Self) -> bool {
        let facts = |it: &Self| (it.status, it.role, it.lag, it.is_empty);
        facts(self) == facts(other)
            && self.description == other.description
            && self.note == other.note
    }
}

/// The gist of a [`ProbeOutcome`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ProbeStatus {
    /// The node answers well.
    Healthy,
    /// The node answers, but is slow, lagging or impaired.
    Degraded,
    /// The node cannot serve.
    Unhealthy,
    /// The node cannot serve until a person changes something.
    Misconfigured,
}

impl ProbeStatus {
    /// Whether the node can serve, well or not.
    pub const fn passed(self) -> bool {
        matches!(self, Self::Healthy | Self::Degraded)
    }
}

impl ProbeOutcome {
    fn new(status: ProbeStatus, why: &str) -> Self {
        Self {
            status,
            description: text::cause(why),
            role: None,
            lag: None,
            note: None,
            is_empty: false,
            position: None,
        }
    }

    /// The node answers well.
    pub fn healthy() -> Self {
        Self::new(ProbeStatus::Healthy, "")
    }

    /// The node answers, but is slow, lagging or impaired. It is still served.
    pub fn degraded(why: impl Into<String>) -> Self {
        Self::new(ProbeStatus::Degraded, &why.into())
    }

    /// The node cannot serve. This is one failure toward its ejection.
    pub fn unhealthy(why: impl Into<String>) -> Self {
        Self::new(ProbeStatus::Unhealthy, &why.into())
    }

    /// As [`unhealthy`](Self::unhealthy), where waiting will not help: a wrong password, no such
    /// database.
    pub fn misconfigured(why: impl Into<String>) -> Self {
        Self::new(ProbeStatus::Misconfigured, &why.into())
    }

    /// Adds the role that the node claims.
    #[must_use]
    pub fn with_role(mut self, role: Role) -> Self {
        self.role = Some(role);
        self
    }

    /// Adds how far the node is behind its primary.
    #[must_use]
    pub fn with_lag(mut self, lag: Duration) -> Self {
        self.lag = Some(lag);
        self
    }

    /// Adds how far the node is in its shard's log: for a primary what it can send, and for a replica
    /// what it has applied. A replica's lag is then also measured against its primary.
    #[must_use]
    pub fn with_position(mut self, position: Position) -> Self {
        self.position = Some(position);
        self
    }

    /// Adds something that whoever is on call should know, though it is no fault.
    #[must_use]
    pub fn with_note(mut self, note: impl AsRef<str>) -> Self {
        self.note = Some(text::cause(note.as_ref()));
        self
    }

    /// Says that the node holds no data. If it claims to be primary beside one that does, it is
    /// taken for a former primary that has lost its data, and serves no reads.
    #[must_use]
    pub fn without_data(mut self) -> Self {
        self.is_empty = true;
        self
    }

    /// Says that how far the node is behind is not known.
    #[doc(hidden)]
    #[must_use]
    pub fn without_lag(mut self) -> Self {
        self.lag = None;
        self
    }

    /// Turns a healthy outcome into a degraded one, keeping its role and lag. Any other outcome
    /// already has a cause that matters more, and is left as it is.
    #[must_use]
    pub fn or_degraded(mut self, why: impl Into<String>) -> Self {
        if self.status == ProbeStatus::Healthy {
            self.status = ProbeStatus::Degraded;
            self.description = text::cause(&why.into());
        }
        self
    }

    /// The gist.
    pub fn status(&self) -> ProbeStatus {
        self.status
    }

    /// Why the node is not healthy; empty if it is.
    pub fn description(&self) -> &str {
        &self.description
    }

    /// What was added with [`with_note`](Self::with_note).
    pub fn note(&self) -> Option<&str> {
        self.note.as_deref()
    }

    /// The role that the node claims, if the probe asked.
    pub fn role(&self) -> Option<Role> {
        self.role
    }

    /// How far the node is behind its primary, if known.
    pub fn lag(&self) -> Option<Duration> {
        self.lag
    }
}
