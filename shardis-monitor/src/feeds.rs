//! The change feeds being watched, and what their trouble costs the instance.

use std::sync::Arc;

use serde_json::{Value, json};
use shardis_core::MonitoredFeed;

/// Which of the monitor's endpoints fail while a feed is unhealthy. A degraded feed fails none.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Affects {
    /// None: the feed is only shown.
    Nothing,
    /// `/readyz`, so that the instance is sent no traffic.
    Readiness,
    /// `/readyz` and `/healthz`, so that the instance is restarted.
    ///
    /// A database outage makes a feed unhealthy too, and then restarts the instance to no purpose.
    Liveness,
}

/// A feed, with what depends on it.
#[derive(Clone)]
pub(crate) struct WatchedFeed {
    feed: Arc<dyn MonitoredFeed>,
    affects: Affects,
    _watching: Arc<Watching>,
}

/// Retires a stopped feed once it is off the list, or it would show as unhealthy beside its successor.
struct Watching(Arc<dyn MonitoredFeed>);

impl Drop for Watching {
    fn drop(&mut self) {
        if self.0.has_stopped() {
            self.0.retire();
        }
    }
}

impl WatchedFeed {
    pub(crate) fn new(feed: Arc<dyn MonitoredFeed>, affects: Affects) -> Self {
        Self {
            _watching: Arc::new(Watching(feed.clone())),
            feed,
            affects,
        }
    }

    pub(crate) fn name(&self) -> &str {
        self.feed.name()
    }

    pub(crate) fn has_stopped(&self) -> bool {
        self.feed.has_stopped()
    }

    pub(crate) fn readiness_obstacle(&self) -> Option<String> {
        match self.affects {
            Affects::Nothing => None,
            Affects::Readiness | Affects::Liveness => self.trouble(),
        }
    }

    pub(crate) fn liveness_obstacle(&self) -> Option<String> {
        match self.affects {
            Affects::Nothing | Affects::Readiness => None,
            Affects::Liveness => self.trouble(),
        }
    }

    /// Its entry in `/health`.
    pub(crate) fn health(&self) -> Value {
        // Parsed, not spliced in, so that one bad entry cannot spoil the whole document.
        match serde_json::from_str(&self.feed.health_json()) {
            Ok(health) => Value::Object(health),
            Err(error) => json!({
                "name": self.name(),
                "cluster": "",
                "instance": "",
                "status": "unhealthy",
                "description": format!("its health cannot be read: {error}"),
                "store_error": null,
                "lag_ms": 0.0,
                "events_per_second": 0.0,
                "streams": [],
            }),
        }
    }

    fn trouble(&self) -> Option<String> {
        let why = self.feed.trouble()?;
        Some(format!("feed {}: {why}", self.name()))
    }
}
