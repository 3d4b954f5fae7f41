//! What the nodes of one tracker share.

use std::sync::Arc;

use tokio_util::sync::CancellationToken;

use super::{
    HealthEvent, HealthOptions, HealthReason, HealthStatus, events::Announcer, history::Clock,
    outages::Outages, tasks::Tasks,
};
use crate::{
    NodeId,
    telemetry::{Incident, Telemetry},
};

pub(super) struct Context {
    pub(super) name: Arc<str>,
    pub(super) options: HealthOptions,
    pub(super) clock: Clock,
    pub(super) announcer: Announcer,
    pub(super) outages: Outages,
    pub(super) telemetry: Telemetry,
    pub(super) tasks: Arc<Tasks>,
    pub(super) stop: CancellationToken,
}

impl Context {
    /// Tells subscribers and meters of a change of status.
    pub(super) fn announce(&self, event: &HealthEvent) {
        self.announcer.announce(event);
        self.note_status(&event.node, event.status);
        if !event.status.serves() && event.reason != HealthReason::Maintenance {
            self.telemetry.ejected(&event.node, event.reason.as_str());
        }
    }

    pub(super) fn note_status(&self, node: &NodeId, status: HealthStatus) {
        if self.outages.note(node, status) {
            self.telemetry.count(node.shard(), Incident::Recovered);
        }
    }
}
