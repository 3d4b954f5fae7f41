//! The clusters and feeds being watched, and the state that the endpoints share.

use std::{
    fmt,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::{Duration, Instant},
};

use axum::Router;
use parking_lot::RwLock;
use shardis_core::{ConfigError, Monitored, MonitoredFeed, Requirement};

use crate::{
    endpoints,
    feeds::{Affects, WatchedFeed},
    metrics::Metrics,
    readiness::{AnyShard, Watched},
};

/// Health endpoints, metrics and a dashboard over any number of clusters, of any stores.
///
/// Clones are cheap and share everything. It runs no task and sends nothing to a database: it
/// shows what the clusters already know.
///
/// ```no_run
/// # mod shardis { pub use shardis_monitor as monitor; }
/// use shardis::monitor::{Monitor, axum::Router};
///
/// # fn example<C>(cluster: C) -> Result<(), Box<dyn std::error::Error>>
/// # where for<'c> &'c C: Into<std::sync::Arc<dyn shardis_core::Monitored>> {
/// let monitor = Monitor::new()?;
/// monitor.watch(&cluster)?;
/// let app: Router = Router::new().nest_service("/ops", monitor.router());
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Monitor(Arc<Shared>);

struct Shared {
    watched: RwLock<Vec<Arc<Watched>>>,
    feeds: RwLock<Vec<WatchedFeed>>,
    metrics: Metrics,
    started: Instant,
    stopping: AtomicBool,
}

impl Monitor {
    /// A monitor that watches nothing yet.
    ///
    /// # Errors
    ///
    /// If its Prometheus exporter cannot be set up.
    pub fn new() -> Result<Self, ConfigError> {
        Ok(Self(Arc::new(Shared {
            watched: RwLock::default(),
            feeds: RwLock::default(),
            metrics: Metrics::new()?,
            started: Instant::now(),
            stopping: AtomicBool::new(false),
        })))
    }

    /// Watches a cluster, given as `&cluster`. It is ready while any of its shards is fit to ask.
    ///
    /// Its counters and histograms at `/metrics` start from now.
    ///
    /// # Errors
    ///
    /// If a cluster of that name is watched already.
    pub fn watch(&self, cluster: impl Into<Arc<dyn Monitored>>) -> Result<(), ConfigError> {
        self.watch_needing(cluster, AnyShard)
    }

    /// As [`watch`](Self::watch), but the cluster is ready only while it meets `need`, which is an
    /// `Availability`.
    ///
    /// # Errors
    ///
    /// If a cluster of that name is watched already, or this one is too small ever to meet `need`.
    pub fn watch_needing(
        &self,
        cluster: impl Into<Arc<dyn Monitored>>,
        need: impl Requirement,
    ) -> Result<(), ConfigError> {
        let cluster = cluster.into();
        let name = cluster.name();
        let refuse = |error: ConfigError| error.within(format_args!("cluster `{name}`"));
        need.validate(cluster.health().shards().len())
            .map_err(refuse)?;
        {
            let mut watched = self.0.watched.write();
            if watched.iter().any(|other| other.cluster().name() == name) {
                return Err(refuse(ConfigError::new(
                    "a cluster of this name is watched already",
                )));
            }
            watched.push(Arc::new(Watched::new(cluster.clone(), need)));
        }
        cluster.report_to(self.0.metrics.meter());
        Ok(())
    }

    /// Watches a change feed, given as `&feed` or `&handle`. While it is unhealthy, the endpoints
    /// that it `affects` answer 503.
    ///
    /// Its cluster is not watched unless it is given to [`watch`](Self::watch) too.
    ///
    /// # Errors
    ///
    /// If a feed of that name is watched already, and has not stopped. One that has is replaced.
    pub fn watch_feed(
        &self,
        feed: impl Into<Arc<dyn MonitoredFeed>>,
        affects: Affects,
    ) -> Result<(), ConfigError> {
        let feed = feed.into();
        let name = feed.name();
        {
            let mut feeds = self.0.feeds.write();
            feeds.retain(|other| other.name() != name || !other.has_stopped());
            if feeds.iter().any(|other| other.name() == name) {
                let error = ConfigError::new("a feed of this name is watched already");
                return Err(error.within(format_args!("feed `{name}`")));
            }
            feeds.push(WatchedFeed::new(feed.clone(), affects));
        }
        feed.report_to(self.0.metrics.meter());
        Ok(())
    }

    /// The dashboard at `/`, with `/healthz`, `/readyz`, `/health` and `/metrics`.
    ///
    /// It works under any prefix. `Router::nest_service` puts the dashboard at both `/prefix` and
    /// `/prefix/`; `Router::nest` puts it only at the prefix as written. Clusters and feeds that are
    /// watched later appear too.
    pub fn router(&self) -> Router {
        endpoints::router(self.clone())
    }

    /// Makes `/readyz` answer 503 from now on. [`serve`](crate::serve) calls this on a signal.
    pub fn begin_shutdown(&self) {
        self.0.stopping.store(true, Ordering::Relaxed);
    }

    /// The clusters, in the order in which they were watched.
    pub(crate) fn clusters(&self) -> Vec<Arc<dyn Monitored>> {
        let watched = self.0.watched.read();
        watched.iter().map(|one| one.cluster().clone()).collect()
    }

    pub(crate) fn watched(&self) -> Vec<Arc<Watched>> {
        self.0.watched.read().clone()
    }

    /// The feeds, in the order in which they were watched.
    pub(crate) fn feeds(&self) -> Vec<WatchedFeed> {
        self.0.feeds.read().clone()
    }

    pub(crate) fn is_stopping(&self) -> bool {
        self.0.stopping.load(Ordering::Relaxed)
    }

    pub(crate) fn uptime(&self) -> Duration {
        self.0.started.elapsed()
    }

    pub(crate) fn metrics(&self) -> &Metrics {
        &self.0.metrics
    }
}

impl fmt::Debug for Monitor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let clusters = self.clusters();
        let names: Vec<_> = clusters.iter().map(|cluster| cluster.name()).collect();
        let feeds = self.feeds();
        let feeds: Vec<_> = feeds.iter().map(WatchedFeed::name).collect();
        f.debug_struct("Monitor")
            .field("clusters", &names)
            .field("feeds", &feeds)
            .finish_non_exhaustive()
    }
}
