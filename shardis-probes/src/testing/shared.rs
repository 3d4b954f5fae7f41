//! What a fake node shares with its clones and its leases.

use std::{
    collections::VecDeque,
    sync::{Arc, atomic::AtomicUsize},
};

use parking_lot::Mutex;
use shardis_core::ProbeOutcome;

use super::Step;

pub(super) struct Shared<T> {
    pub(super) state: Mutex<State<T>>,
    pub(super) in_flight: AtomicUsize,
}

pub(super) struct State<T> {
    pub(super) rows: Arc<Vec<T>>,
    pub(super) standing: Step,
    pub(super) script: VecDeque<Step>,
    pub(super) probe: Option<ProbeOutcome>,
    pub(super) calls: usize,
    pub(super) probes: usize,
}

impl<T> Shared<T> {
    pub(super) fn rows(&self) -> Arc<Vec<T>> {
        self.state.lock().rows.clone()
    }
}
