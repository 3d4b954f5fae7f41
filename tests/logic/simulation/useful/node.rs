//! A node whose speed, lag and faults are known, and whose probe always passes.

use std::{
    future::pending,
    sync::{
        Arc, Mutex, MutexGuard,
        atomic::{AtomicUsize, Ordering},
    },
    time::Duration,
};

use async_trait::async_trait;
use shardis::{Backend, Fault, HealthProbe, ProbeOutcome, Role, testing::FakeError};
use tokio::time::{Instant, sleep};

use crate::rig::ms;

/// What becomes of every call on a broken node.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Defect {
    Refuses(Fault),
    Fails(Fault),
    Hangs,
}

/// How far a replica is behind.
#[derive(Debug, Clone, Copy)]
pub(super) struct Lag {
    since: Instant,
    then: Duration,
    /// How fast it grows, as a percentage of the time that passes. At 100, nothing is replayed.
    growth: u32,
}

impl Lag {
    pub(super) fn new(now: Duration, growth: u32) -> Self {
        Self {
            since: Instant::now(),
            then: now,
            growth,
        }
    }

    pub(super) fn now(&self) -> Duration {
        self.then + self.since.elapsed() * self.growth / 100
    }
}

#[derive(Debug)]
pub(super) struct State {
    pub(super) capacity: Option<usize>,
    pub(super) defect: Option<Defect>,
    pub(super) lag: Lag,
}

/// Clones control the same node. A lease is one of them.
#[derive(Debug, Clone)]
pub(super) struct Node {
    pub(super) shard: usize,
    pub(super) role: Role,
    state: Arc<Mutex<State>>,
    calls: Arc<AtomicUsize>,
}

impl Node {
    pub(super) fn new(shard: usize, role: Role) -> Self {
        let state = State {
            capacity: None,
            defect: None,
            lag: Lag::new(Duration::ZERO, 0),
        };
        Self {
            shard,
            role,
            state: Arc::new(Mutex::new(state)),
            calls: Arc::default(),
        }
    }

    pub(super) fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    /// How many calls have reached it, refused ones too.
    pub(super) fn calls(&self) -> usize {
        self.calls.load(Ordering::Relaxed)
    }

    /// One round trip.
    pub(super) async fn ask(&self, takes: Duration) -> Result<(), FakeError> {
        let defect = self.state().defect;
        match defect {
            Some(Defect::Refuses(fault) | Defect::Fails(fault)) => Err(FakeError::new(fault)),
            Some(Defect::Hangs) => pending().await,
            None => {
                sleep(takes).await;
                Ok(())
            }
        }
    }
}

#[async_trait]
impl HealthProbe for Node {
    /// It waits twice, so that a stall can catch it halfway, and its reading is old on arrival.
    async fn probe(&self) -> ProbeOutcome {
        sleep(ms(5)).await;
        let lag = self.state().lag.now();
        sleep(ms(5)).await;
        let outcome = ProbeOutcome::healthy().with_role(self.role);
        match self.role {
            Role::Replica => outcome.with_lag(lag),
            _ => outcome,
        }
    }
}

impl Backend for Node {
    type Lease = Self;
    type Error = FakeError;

    async fn lease(&self) -> Result<Self, FakeError> {
        self.calls.fetch_add(1, Ordering::Relaxed);
        match self.state().defect {
            Some(Defect::Refuses(fault)) => Err(FakeError::new(fault)),
            _ => Ok(self.clone()),
        }
    }

    fn classify(error: &FakeError) -> Fault {
        error.fault()
    }

    fn capacity(&self) -> Option<usize> {
        self.state().capacity
    }
}
