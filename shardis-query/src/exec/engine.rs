//! What all the handles of one cluster share.

use std::fmt;

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use shardis_core::HealthTracker;
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use super::budget::Budget;
use crate::{Error, topology::Snapshot};

pub(crate) struct Engine<B> {
    pub(crate) name: String,
    pub(crate) snapshot: ArcSwap<Snapshot<B>>,
    /// Held while the snapshot is being replaced, so that no change is lost to another.
    pub(crate) changing: Mutex<()>,
    pub(crate) tracker: HealthTracker,
    pub(crate) budget: Budget,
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
            changing: Mutex::new(()),
            tracker,
            budget: Budget::default(),
            calls: TaskTracker::new(),
            cancel: CancellationToken::new(),
        }
    }

    pub(crate) fn invalid(&self, why: impl fmt::Display) -> Error {
        Error::invalid(why.to_string()).within(&self.name)
    }
}
