//! One server, as a cluster holds it.

use std::{
    sync::{Arc, atomic::AtomicU64},
    time::Duration,
};

use parking_lot::Mutex;
use shardis_core::{Backend, HealthReport, HealthTracker, LogStatus, NodeHealth, NodeId};
use tokio::time::Instant;

use super::{latency::Latency, repute::Repute};
use crate::gate::{Gate, Limits};

/// For how long a node is taken to have what it had. No server is restored or replaced faster.
const LOG_HOLDS_FOR: Duration = Duration::from_millis(250);

/// Its connections close when the last snapshot and the last call that hold it are gone, which is
/// how a removed node drains.
pub(crate) struct Node<B> {
    pub(crate) backend: Arc<B>,
    pub(crate) health: NodeHealth,
    pub(crate) gate: Gate,
    pub(crate) latency: Latency,
    pub(crate) repute: Repute,
    /// The highest serial number of the merges that have come for a slot.
    pub(crate) youngest_merge: AtomicU64,
    /// The incarnation of its server for which the shard's roles were last looked at.
    pub(crate) surveyed: AtomicU64,
    /// What it last told a session, and when.
    log: Mutex<Option<Box<(LogStatus, Instant)>>>,
}

impl<B: Backend> Node<B> {
    pub(crate) fn start(
        id: NodeId,
        backend: B,
        tracker: &HealthTracker,
        limits: Limits,
    ) -> Arc<Self> {
        backend.assign(tracker.name(), id.shard());
        let backend = Arc::new(backend);
        let health = tracker.watch_at(id, backend.address(), backend.clone());
        Self::gated(backend, health, limits)
    }

    /// The same server, connections and health, under these limits.
    pub(crate) fn with_limits(&self, limits: Limits) -> Arc<Self> {
        Self::gated(self.backend.clone(), self.health.clone(), limits)
    }

    /// Whether `other` is this server, whatever its options.
    pub(crate) fn is_at(&self, other: &B) -> bool {
        let same_address = |address| Some(address) == other.address();
        self.backend.is_same(other) || self.backend.address().is_some_and(same_address)
    }

    fn gated(backend: Arc<B>, health: NodeHealth, limits: Limits) -> Arc<Self> {
        Arc::new(Self {
            gate: Gate::new(limits, backend.capacity()),
            latency: Latency::default(),
            repute: Repute::default(),
            youngest_merge: AtomicU64::new(0),
            surveyed: AtomicU64::new(u64::MAX),
            log: Mutex::default(),
            backend,
            health,
        })
    }
}

impl<B> Node<B> {
    /// Grows with how long a new read can expect to take here.
    pub(crate) fn cost(&self) -> u128 {
        let load = self.gate.load();
        let calls = load.in_flight() + load.queued() + 1;
        match self.latency.mean() {
            Some(mean) => calls as u128 * (mean.as_micros() + 1),
            // Worth one read to find out, and no more until that is back: it may be frozen.
            None => (calls as u128 - 1) * u128::from(u32::MAX),
        }
    }

    pub(crate) fn known_log<T>(&self, read: impl FnOnce(&LogStatus) -> T) -> Option<T> {
        let known = self.log.lock();
        let (log, _) = known
            .as_deref()
            .filter(|(_, at)| at.elapsed() < LOG_HOLDS_FOR)?;
        Some(read(log))
    }

    pub(crate) fn learn_log(&self, log: Option<LogStatus>) {
        *self.log.lock() = log.map(|log| Box::new((log, Instant::now())));
    }

    pub(crate) fn report(&self) -> HealthReport {
        self.health.report().with_load(self.gate.load())
    }
}
