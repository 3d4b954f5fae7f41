//! The parts of a probe that users can set.

use std::{sync::Arc, time::Duration};

use futures::future::BoxFuture;
use shardis_core::{ConfigError, Fault, ProbeOutcome, time::Human};

/// A user's code, run on a borrowed connection.
pub(crate) type Callback<C, T, E> =
    Arc<dyn for<'c> Fn(&'c mut C) -> BoxFuture<'c, Result<T, E>> + Send + Sync>;

/// How a node with connections `C` and errors `E` is probed.
pub(crate) struct ProbeOptions<C, E> {
    pub(crate) custom: Option<Callback<C, ProbeOutcome, E>>,
    /// The statement that `custom` runs, if it is one.
    pub(crate) statement: Option<String>,
    pub(crate) degraded_after: Duration,
}

impl<C, E> ProbeOptions<C, E> {
    pub(crate) fn new() -> Self {
        Self {
            custom: None,
            statement: None,
            degraded_after: Duration::from_secs(1),
        }
    }

    pub(crate) fn validate(&self) -> Result<(), ConfigError> {
        if self.degraded_after.is_zero() {
            return Err(ConfigError::new(
                "degraded_after must be above zero; Duration::MAX turns it off",
            ));
        }
        Ok(())
    }

    /// Closures cannot be compared, so any two count as equal.
    pub(crate) fn is_same(&self, other: &Self) -> bool {
        self.custom.is_some() == other.custom.is_some()
            && self.statement == other.statement
            && self.degraded_after == other.degraded_after
    }

    /// Degrades an outcome that was slow to come.
    pub(crate) fn judge(&self, outcome: ProbeOutcome, took: Duration) -> ProbeOutcome {
        if took <= self.degraded_after {
            return outcome;
        }
        let (took, limit) = (Human(took), Human(self.degraded_after));
        outcome.or_degraded(format!("slow probe: {took}, over the limit of {limit}"))
    }
}

/// The setters of a node whose field `probe` is a `ProbeOptions<$connection, $error>`. It takes the
/// docs of `probe_with`, since what that replaces differs by store.
macro_rules! probe_setters {
    ($(#[$doc:meta])* $connection:ty, $error:ty) => {
        $(#[$doc])*
        #[must_use]
        pub fn probe_with<F>(mut self, probe: F) -> Self
        where
            F: for<'c> Fn(
                &'c mut $connection,
            ) -> std::pin::Pin<
                Box<dyn Future<Output = Result<shardis_core::ProbeOutcome, $error>> + Send + 'c>,
            >,
            F: Send + Sync + 'static,
        {
            self.probe.custom = Some(std::sync::Arc::new(probe));
            self.probe.statement = None;
            self
        }

        /// A probe that passes but takes longer than this, connecting aside, reports the node as
        /// degraded: 1 s by default.
        #[must_use]
        pub fn degraded_after(mut self, limit: std::time::Duration) -> Self {
            self.probe.degraded_after = limit;
            self
        }
    };
}
pub(crate) use probe_setters;

/// What an error met by a probe says of the node.
pub(crate) fn failed(fault: Fault, cause: String) -> ProbeOutcome {
    match fault {
        Fault::Config => ProbeOutcome::misconfigured(cause),
        // The node answered, and the connections that queries hold may be working well.
        Fault::Overloaded | Fault::Transient => ProbeOutcome::degraded(cause),
        _ => ProbeOutcome::unhealthy(cause),
    }
}

/// How well a replica follows its primary.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Following {
    /// The server does not say, or is no replica.
    Unknown,
    Lag(Duration),
    /// It is behind by a time that cannot be told, for this reason.
    Impaired(String),
}

impl Following {
    /// A backlog that was there before the first probe.
    pub(crate) fn far_behind() -> Self {
        Self::Impaired("lagging by an unknown time: it has not applied all it received".into())
    }

    /// Adds this to an outcome. A custom probe's own figure for the lag stands, unless the
    /// replica is impaired: the usual queries give zero on one that is cut off.
    pub(crate) fn add_to(self, outcome: ProbeOutcome) -> ProbeOutcome {
        match self {
            Self::Lag(lag) if outcome.lag().is_none() => outcome.with_lag(lag),
            Self::Impaired(why) => outcome.or_degraded(why).without_lag(),
            _ => outcome,
        }
    }
}
