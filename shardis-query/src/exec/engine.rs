//! What all the handles of one cluster share.

use std::{
    fmt,
    sync::{Arc, Weak},
};

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use shardis_core::{
    Backend, ClusterHealth, HealthEvent, HealthTracker, Monitored, QueryTotals, ShardHealth,
    ShardId, opentelemetry::metrics::Meter, telemetry::Incident,
};
use tokio::sync::Notify;
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use super::{budget::Budget, precedence::Precedence};
use crate::{
    Error,
    topology::{Shard, Snapshot},
};

pub(crate) struct Engine<B> {
    pub(crate) name: String,
    pub(crate) snapshot: ArcSwap<Snapshot<B>>,
    /// Held while the snapshot is being replaced, so that no change is lost to another.
    pub(crate) changing: Mutex<()>,
    pub(crate) tracker: HealthTracker,
    pub(crate) budget: Budget,
    pub(crate) precedence: Precedence,
    /// Counts the calls in flight. Closed from the start of a shutdown.
    pub(crate) calls: TaskTracker,
    /// Fires when a shutdown's grace time is over.
    pub(crate) cancel: CancellationToken,
    /// Rings just after that, for the calls that are waiting then.
    pub(crate) cancelling: Notify,
}

impl<B> Engine<B> {
    pub(crate) fn new(name: String, snapshot: Snapshot<B>, tracker: HealthTracker) -> Self {
        Self {
            name,
            snapshot: ArcSwap::from_pointee(snapshot),
            changing: Mutex::new(()),
            tracker,
            budget: Budget::default(),
            precedence: Precedence::default(),
            calls: TaskTracker::new(),
            cancel: CancellationToken::new(),
            cancelling: Notify::new(),
        }
    }

    pub(crate) fn cancel_calls(&self) {
        self.cancel.cancel();
        self.cancelling.notify_waiters();
    }

    /// It takes no lock until a shutdown has begun.
    #[inline]
    pub(crate) fn is_cancelled(&self) -> bool {
        self.calls.is_closed() && self.cancel.is_cancelled()
    }

    pub(crate) fn count(&self, shard: &ShardId, incident: Incident) {
        self.tracker.telemetry().count(shard, incident);
    }

    pub(crate) fn invalid(&self, why: impl fmt::Display) -> Error {
        Error::invalid(why.to_string()).within(&self.name)
    }
}

impl<B: Backend> Engine<B> {
    pub(crate) fn add_gauges(self: &Arc<Self>, meter: &Meter) {
        let source: Weak<dyn Monitored> = Arc::<Self>::downgrade(self);
        self.tracker.telemetry().add_gauges(meter, &source);
    }
}

impl<B: Backend> Monitored for Engine<B> {
    fn name(&self) -> &str {
        &self.name
    }

    fn health(&self) -> ClusterHealth {
        let shard = |shard: &Shard<B>| {
            let reports = shard.nodes.iter().map(|node| node.report());
            ShardHealth::new(shard.id.clone(), reports.collect())
        };
        ClusterHealth::new(
            &self.name,
            self.snapshot.load().shards.iter().map(shard).collect(),
        )
    }

    fn recent_events(&self) -> Vec<HealthEvent> {
        self.tracker.recent_events()
    }

    fn totals(&self) -> QueryTotals {
        self.tracker.telemetry().totals()
    }

    fn is_probed(&self) -> bool {
        !self
            .snapshot
            .load()
            .nodes()
            .any(|node| node.health.awaits_first_probe())
    }

    fn is_shutting_down(&self) -> bool {
        self.calls.is_closed()
    }

    fn report_to(self: Arc<Self>, meter: &Meter) {
        self.tracker.telemetry().add_meter(meter);
        self.add_gauges(meter);
    }
}
