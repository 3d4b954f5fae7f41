//! The clusters and feeds being watched: the state that a monitor shares with its endpoints.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::{Duration, Instant},
};

use parking_lot::RwLock;
use shardis_core::{ConfigError, Monitored};

use crate::{
    feeds::WatchedFeed,
    metrics::Metrics,
    readiness::{SHUTTING_DOWN, Watched},
};

pub(crate) struct Watchlist {
    watched: RwLock<Vec<Arc<Watched>>>,
    feeds: RwLock<Vec<WatchedFeed>>,
    metrics: Metrics,
    started: Instant,
    stopping: AtomicBool,
}

impl Watchlist {
    pub(crate) fn new() -> Result<Self, ConfigError> {
        Ok(Self {
            watched: RwLock::default(),
            feeds: RwLock::default(),
            metrics: Metrics::new()?,
            started: Instant::now(),
            stopping: AtomicBool::new(false),
        })
    }

    pub(crate) fn add_cluster(&self, added: Watched) -> Result<(), ConfigError> {
        let (mut watched, name) = (self.watched.write(), added.cluster().name());
        if watched.iter().any(|other| other.cluster().name() == name) {
            return Err(ConfigError::new(
                "a cluster of this name is watched already",
            ));
        }
        watched.push(Arc::new(added));
        Ok(())
    }

    /// It takes the place of a stopped feed of the same name.
    pub(crate) fn add_feed(&self, added: WatchedFeed) -> Result<(), ConfigError> {
        let (mut feeds, name) = (self.feeds.write(), added.name());
        feeds.retain(|other| other.name() != name || !other.has_stopped());
        if feeds.iter().any(|other| other.name() == name) {
            return Err(ConfigError::new("a feed of this name is watched already"));
        }
        feeds.push(added);
        Ok(())
    }

    pub(crate) fn begin_shutdown(&self) {
        self.stopping.store(true, Ordering::Relaxed);
    }

    /// Why the instance is not ready; nothing, if it is.
    pub(crate) fn obstacles(&self) -> Vec<String> {
        if self.stopping.load(Ordering::Relaxed) {
            return vec![SHUTTING_DOWN.to_owned()];
        }
        let (watched, feeds) = (self.watched.read().clone(), self.feeds());
        let of_clusters = watched.iter().filter_map(|one| one.obstacle());
        let of_feeds = feeds.iter().filter_map(WatchedFeed::readiness_obstacle);
        of_clusters.chain(of_feeds).collect()
    }

    /// The clusters, in the order in which they were watched.
    pub(crate) fn clusters(&self) -> Vec<Arc<dyn Monitored>> {
        let watched = self.watched.read();
        watched.iter().map(|one| one.cluster().clone()).collect()
    }

    /// The feeds, in the order in which they were watched.
    pub(crate) fn feeds(&self) -> Vec<WatchedFeed> {
        self.feeds.read().clone()
    }

    pub(crate) fn uptime(&self) -> Duration {
        self.started.elapsed()
    }

    pub(crate) fn metrics(&self) -> &Metrics {
        &self.metrics
    }
}
