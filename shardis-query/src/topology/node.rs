//! One server, as a cluster holds it.

use std::sync::Arc;

use shardis_core::{Backend, HealthReport, HealthTracker, NodeHealth, NodeId};

use super::{Gate, Limits, latency::Latency};

/// Its connections close when the last snapshot and the last call that hold it are gone, which is
/// how a removed node drains.
pub(crate) struct Node<B> {
    pub(crate) backend: Arc<B>,
    pub(crate) health: NodeHealth,
    pub(crate) gate: Gate,
    pub(crate) latency: Latency,
}

impl<B: Backend> Node<B> {
    pub(crate) fn start(
        id: NodeId,
        backend: B,
        tracker: &HealthTracker,
        limits: Limits,
    ) -> Arc<Self> {
        let backend = Arc::new(backend);
        let health = tracker.watch_at(id, backend.address(), backend.clone());
        Self::gated(backend, health, limits)
    }

    /// The same server, connections and health, under these limits.
    pub(crate) fn with_limits(&self, limits: Limits) -> Arc<Self> {
        Self::gated(self.backend.clone(), self.health.clone(), limits)
    }

    fn gated(backend: Arc<B>, health: NodeHealth, limits: Limits) -> Arc<Self> {
        Arc::new(Self {
            gate: Gate::new(limits, backend.capacity()),
            latency: Latency::default(),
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
        calls as u128 * (self.latency.mean().as_micros() + 1)
    }

    pub(crate) fn report(&self) -> HealthReport {
        self.health.report().with_load(self.gate.load())
    }
}
