//! The handle that applications hold.

use std::{fmt, sync::Arc};

use axum::Router;
use shardis_core::{ConfigError, Monitored, MonitoredFeed, Requirement};

use crate::{
    endpoints,
    feeds::{Affects, WatchedFeed},
    readiness::{AnyShard, Watched},
    token::Token,
    watchlist::Watchlist,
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
pub struct Monitor(Arc<Watchlist>);

impl Monitor {
    /// A monitor that watches nothing yet.
    ///
    /// # Errors
    ///
    /// If its Prometheus exporter cannot be set up.
    pub fn new() -> Result<Self, ConfigError> {
        Ok(Self(Arc::new(Watchlist::new()?)))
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
        self.0
            .add_cluster(Watched::new(cluster.clone(), need))
            .map_err(refuse)?;
        cluster.report_to(self.0.metrics().meter());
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
        let refuse = |error: ConfigError| error.within(format_args!("feed `{}`", feed.name()));
        self.0
            .add_feed(WatchedFeed::new(feed.clone(), affects))
            .map_err(refuse)?;
        feed.report_to(self.0.metrics().meter());
        Ok(())
    }

    /// The dashboard at `/`, with `/healthz`, `/readyz`, `/health` and `/metrics`.
    ///
    /// It works under any prefix. `Router::nest_service` puts the dashboard at both `/prefix` and
    /// `/prefix/`; `Router::nest` puts it only at the prefix as written. Clusters and feeds that are
    /// watched later appear too.
    pub fn router(&self) -> Router {
        endpoints::router(self.0.clone(), None)
    }

    /// As [`router`](Self::router), with all but `/healthz` and `/readyz` behind `token`. A request
    /// bears it as `Authorization: Bearer`, and a browser asks for it as a password.
    ///
    /// # Errors
    ///
    /// Unless the token is 1 to 1,024 visible ASCII characters.
    pub fn router_with_token(&self, token: impl Into<String>) -> Result<Router, ConfigError> {
        Ok(endpoints::router(
            self.0.clone(),
            Some(Token::new(token.into())?),
        ))
    }

    /// Makes `/readyz` answer 503 from now on. [`serve`](crate::serve) calls this on a signal.
    pub fn begin_shutdown(&self) {
        self.0.begin_shutdown();
    }

    /// The clusters, in the order in which they were watched.
    pub(crate) fn clusters(&self) -> Vec<Arc<dyn Monitored>> {
        self.0.clusters()
    }
}

impl fmt::Debug for Monitor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let clusters = self.clusters();
        let names: Vec<_> = clusters.iter().map(|cluster| cluster.name()).collect();
        let feeds = self.0.feeds();
        let feeds: Vec<_> = feeds.iter().map(WatchedFeed::name).collect();
        f.debug_struct("Monitor")
            .field("clusters", &names)
            .field("feeds", &feeds)
            .finish_non_exhaustive()
    }
}
