//! The document at `/health`.

use std::time::{Duration, SystemTime};

use serde::Serialize;
use serde_json::Value;
use shardis_core::{ClusterHealth, HealthEvent, QueryTotals};

use crate::{feeds::WatchedFeed, watchlist::Watchlist};

/// All that the monitor knows. Health reports shorten and redact their own error text.
#[derive(Serialize)]
pub(crate) struct Report {
    version: &'static str,
    uptime_ms: u128,
    /// Lets a reader age the other timestamps without trusting its own clock.
    now_unix_ms: u128,
    ready: bool,
    unready_reasons: Vec<String>,
    clusters: Vec<ClusterReport>,
    feeds: Vec<Value>,
}

#[derive(Serialize)]
struct ClusterReport {
    #[serde(flatten)]
    health: ClusterHealth,
    queries: QueryTotals,
    events: Vec<HealthEvent>,
}

impl Report {
    pub(crate) fn of(list: &Watchlist) -> Self {
        let unready_reasons = list.obstacles();
        let clusters = list.clusters().into_iter().map(|cluster| ClusterReport {
            health: cluster.health(),
            queries: cluster.totals(),
            events: cluster.recent_events(),
        });
        let now = SystemTime::UNIX_EPOCH.elapsed();
        Self {
            version: env!("CARGO_PKG_VERSION"),
            uptime_ms: list.uptime().as_millis(),
            now_unix_ms: now.unwrap_or(Duration::ZERO).as_millis(),
            ready: unready_reasons.is_empty(),
            unready_reasons,
            clusters: clusters.collect(),
            feeds: list.feeds().iter().map(WatchedFeed::health).collect(),
        }
    }
}
