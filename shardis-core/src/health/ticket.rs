//! A node's answer to "may I call you?".

use std::{
    fmt,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use serde::Serialize;

use super::HealthReason;
use crate::time::{self, Human};

/// Leave to make one call on a node. Hand it back with the outcome; dropping it records nothing,
/// and lets another trial run if it was one.
#[derive(Debug)]
#[must_use]
pub struct Ticket {
    pub(super) epoch: u64,
    pub(super) trial: Option<Trial>,
}

impl Ticket {
    /// Whether this call is the one trial of an ejected node.
    pub fn is_trial(&self) -> bool {
        self.trial.is_some()
    }
}

/// Holds a node's one trial until dropped.
#[derive(Debug)]
pub(super) struct Trial(Arc<AtomicBool>);

impl Trial {
    pub(super) fn claim(running: &Arc<AtomicBool>) -> Option<Self> {
        (!running.swap(true, Ordering::AcqRel)).then(|| Self(running.clone()))
    }
}

impl Drop for Trial {
    fn drop(&mut self) {
        self.0.store(false, Ordering::Release);
    }
}

/// Why an unhealthy node takes no call.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct Refusal {
    pub(super) reason: HealthReason,
    pub(super) cause: Arc<str>,
    #[serde(rename = "outage_ms", serialize_with = "time::millis")]
    pub(super) outage: Duration,
    #[serde(rename = "retry_after_ms", serialize_with = "time::optional_millis")]
    pub(super) retry_after: Option<Duration>,
}

impl Refusal {
    /// The reason for the node's status.
    pub fn reason(&self) -> HealthReason {
        self.reason
    }

    /// What is wrong with it, in words.
    pub fn cause(&self) -> &str {
        &self.cause
    }

    /// How long it has been unhealthy.
    pub fn outage(&self) -> Duration {
        self.outage
    }

    /// How long until its next trial, if one is planned.
    pub fn retry_after(&self) -> Option<Duration> {
        self.retry_after
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.reason {
            HealthReason::Maintenance => f.write_str(&self.cause),
            _ => write!(f, "unhealthy for {}: {}", Human(self.outage), self.cause),
        }
    }
}
