//! What a pool shares with its leases: the permits and the idle connections.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering},
};

use parking_lot::Mutex;
use tokio::{runtime::Handle, sync::Semaphore, time::Instant};
use tokio_util::sync::CancellationToken;

use super::{Driver, checks::Checks};
use crate::common::breaks::Breaks;

pub(super) struct Shared<D: Driver> {
    pub(super) driver: D,
    /// Permits for connections that calls use or can expect shortly.
    pub(super) slots: Arc<Semaphore>,
    /// As many again for connections that no call should wait for. A connection is opened only
    /// with a permit and when none is idle, so the server sees at most twice the pool's size.
    pub(super) spares: Arc<Semaphore>,
    size: usize,
    /// Last in, first out: the connection used most lately is the least likely to need a check.
    idle: Mutex<Vec<Idle<D>>>,
    /// Rises, under the `idle` lock, when all the connections made so far come into doubt.
    generation: AtomicU64,
    pub(super) checks: Checks,
    pub(super) breaks: Breaks,
    closed: CancellationToken,
}

pub(super) struct Idle<D: Driver> {
    pub(super) session: D::Session,
    pub(super) since: Instant,
}

impl<D: Driver> Shared<D> {
    pub(super) fn new(driver: D, size: usize) -> Self {
        let permits = || Arc::new(Semaphore::new(size.min(Semaphore::MAX_PERMITS)));
        Self {
            driver,
            slots: permits(),
            spares: permits(),
            size,
            idle: Mutex::default(),
            generation: AtomicU64::new(0),
            checks: Checks::default(),
            breaks: Breaks::default(),
            closed: CancellationToken::new(),
        }
    }

    pub(super) fn generation(&self) -> u64 {
        self.generation.load(Ordering::Relaxed)
    }

    /// The idle connection that was used last, and the present generation, read as one.
    pub(super) fn take_idle(&self) -> (Option<Idle<D>>, u64) {
        let mut idle = self.idle.lock();
        (idle.pop(), self.generation())
    }

    pub(super) fn keep(&self, session: D::Session, generation: u64) {
        let Some(session) = D::park(session) else {
            return;
        };
        let since = Instant::now();
        let mut idle = self.idle.lock();
        if generation == self.generation() && idle.len() < self.size && !self.slots.is_closed() {
            idle.push(Idle { session, since });
        }
    }

    /// Gives up on the connections of `generation`: what broke one has usually broken all.
    pub(super) fn retire(&self, generation: u64) {
        let mut idle = self.idle.lock();
        if generation == self.generation() {
            self.generation.fetch_add(1, Ordering::Relaxed);
            let retired = std::mem::take(&mut *idle);
            drop(idle);
            drop(retired);
        }
    }

    pub(super) fn shut(&self) -> Vec<Idle<D>> {
        self.slots.close();
        self.closed.cancel();
        std::mem::take(&mut *self.idle.lock())
    }

    /// Runs `task` until it ends or the pool closes. With no runtime it is dropped, and so is any
    /// connection that it owns.
    pub(super) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        if let Ok(runtime) = Handle::try_current() {
            runtime.spawn(self.closed.clone().run_until_cancelled_owned(task));
        }
    }
}
