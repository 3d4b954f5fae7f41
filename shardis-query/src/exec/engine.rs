//! What all the handles of one cluster share.

use std::fmt;

use arc_swap::ArcSwap;
use shardis_core::HealthTracker;
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use crate::{Error, topology::Snapshot};

pub(crate) struct Engine<B> {
    pub(crate) name: String,
    pub(crate) snapshot: ArcSwap<Snapshot<B>>,
    pub(crate) tracker: HealthTracker,
    /// Counts the calls in flight. Closed from the start of a shutdown.
    pub(crate) calls: TaskTracker,
    /// Fires when a shutdown's grace time is over.
    pub(crate) cancel: CancellationToken,
}

impl<B> Engine<B> {
    pub(crate) fn new(name: String, snapshot: Snapshot<B>, tracker: HealthTracker) -> Self {
        Self {
            name,
            snapshot: ArcSwap::from_pointee(snapshot),
            tracker,
            calls: TaskTracker::new(),
            cancel: CancellationToken::new(),
        }
    }

    pub(crate) fn invalid(&self, why: impl fmt::Display) -> Error {
        Error::invalid(why.to_string()).within(&self.name)
    }
}
