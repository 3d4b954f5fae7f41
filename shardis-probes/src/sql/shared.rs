//! What a pool shares with its leases: the permits and the idle connections.

use std::{
    mem,
    sync::{
        Arc,
        atomic::{
            AtomicBool, AtomicU64,
            Ordering::{Relaxed, SeqCst},
        },
    },
    time::Duration,
};

use futures::future::join_all;
use parking_lot::Mutex;
use shardis_core::time::after;
use tokio::{
    runtime::Handle,
    sync::Semaphore,
    time::{Instant, sleep, timeout},
};
use tokio_util::sync::CancellationToken;

use super::{
    Budget, Driver, Purpose,
    budget::{Idle, Seat, Shelf, Tenure},
    checks::Checks,
    options::Lifetimes,
};
use crate::common::breaks::Breaks;

/// No two generations of any pools have the same number, so one also tells whose a connection is.
static GENERATIONS: AtomicU64 = AtomicU64::new(0);

pub(super) struct Shared<D: Driver> {
    pub(super) driver: D,
    wings: [Wing<D>; 3],
    lifetimes: Lifetimes,
    /// Changes when all the connections made so far come into doubt.
    generation: AtomicU64,
    /// When a lease was last given up after a long wait.
    silence: Mutex<Option<Instant>>,
    has_been_silent: AtomicBool,
    is_reaping: AtomicBool,
    pub(super) checks: Checks,
    pub(super) breaks: Breaks,
    closed: CancellationToken,
}

/// The connections for one [`Purpose`].
pub(super) struct Wing<D: Driver> {
    /// Permits for connections that are in use or can be expected shortly.
    pub(super) slots: Arc<Semaphore>,
    /// Permits for connections that nobody should wait for. A connection is opened only with a
    /// permit and when none is idle, so the server sees at most as many as there are permits.
    pub(super) spares: Arc<Semaphore>,
    size: usize,
    /// Last in, first out: the connection used most lately is the least likely to need a check.
    idle: Arc<Shelf<D>>,
    pub(super) budget: Arc<Budget<D>>,
}

impl<D: Driver> Wing<D> {
    fn new(size: usize, spares: usize, budget: Arc<Budget<D>>) -> Self {
        let permits = |count: usize| Arc::new(Semaphore::new(count.min(Semaphore::MAX_PERMITS)));
        Self {
            slots: permits(size),
            spares: permits(spares),
            size,
            idle: budget.new_shelf(),
            budget,
        }
    }

    pub(super) fn take_idle(&self) -> Option<Idle<D>> {
        self.idle.lock().pop()
    }

    pub(super) fn take_all(&self) -> Vec<Idle<D>> {
        mem::take(&mut *self.idle.lock())
    }
}

impl<D: Driver> Shared<D> {
    pub(super) fn new(
        driver: D,
        size: usize,
        lifetimes: Lifetimes,
        [calls, probes]: [Arc<Budget<D>>; 2],
    ) -> Self {
        let mut settling = Wing::new(0, 0, calls.clone());
        let calls = Wing::new(size, size, calls);
        settling.slots = calls.spares.clone();
        Self {
            driver,
            wings: [calls, Wing::new(1, 0, probes), settling],
            lifetimes,
            generation: GENERATIONS.fetch_add(1, Relaxed).into(),
            silence: Mutex::default(),
            has_been_silent: AtomicBool::new(false),
            is_reaping: AtomicBool::new(false),
            checks: Checks::default(),
            breaks: Breaks::default(),
            closed: CancellationToken::new(),
        }
    }

    pub(super) fn wing(&self, purpose: Purpose) -> &Wing<D> {
        &self.wings[purpose as usize]
    }

    pub(super) fn generation(&self) -> u64 {
        self.generation.load(SeqCst)
    }

    /// For a connection that is about to be opened.
    pub(super) fn new_tenure(&self, seat: Seat<D>) -> Tenure<D> {
        // Or connections that were opened together would all be replaced together, for ever.
        let life = self.lifetimes.longest;
        let life = life - life / 1000 * fastrand::u32(..=200);
        Tenure {
            seat,
            generation: self.generation(),
            expires: after(Instant::now(), life),
        }
    }

    pub(super) fn is_current(&self, tenure: &Tenure<D>, now: Instant) -> bool {
        tenure.generation == self.generation() && now < tenure.expires
    }

    pub(super) fn keep(self: &Arc<Self>, purpose: Purpose, session: D::Session, tenure: Tenure<D>) {
        let Some(session) = D::park(session) else {
            return;
        };
        let (wing, since) = (self.wing(purpose), Instant::now());
        let mut idle = wing.idle.lock();
        if tenure.generation != self.generation()
            || idle.len() >= wing.size
            || wing.slots.is_closed()
        {
            drop(idle);
            return drop((session, tenure));
        }
        idle.push(Idle {
            session,
            tenure,
            since,
        });
        drop(idle);
        wing.budget.serve_waiters();
        if !self.is_reaping.load(SeqCst) && !self.is_reaping.swap(true, SeqCst) {
            self.spawn(Reaper(self.clone()).run());
        }
    }

    /// Gives up on the connections of `generation`: what broke one has usually broken all.
    pub(super) fn retire(&self, generation: u64) {
        let next = GENERATIONS.fetch_add(1, Relaxed);
        let swap = self
            .generation
            .compare_exchange(generation, next, SeqCst, SeqCst);
        if swap.is_ok() {
            self.wings.iter().for_each(|wing| drop(wing.take_all()));
        }
    }

    /// A slow query and a dead link look alike, so this only has the idle connections checked.
    pub(super) fn note_silence(&self) {
        *self.silence.lock() = Some(Instant::now());
        self.has_been_silent.store(true, Relaxed);
    }

    #[inline]
    pub(super) fn is_suspect(&self, idle: &Idle<D>) -> bool {
        self.has_been_silent.load(Relaxed) && self.silence.lock().is_some_and(|at| idle.since <= at)
    }

    pub(super) fn shut(&self) -> Vec<Idle<D>> {
        self.wings.iter().for_each(|wing| wing.slots.close());
        self.closed.cancel();
        self.wings.iter().flat_map(Wing::take_all).collect()
    }

    /// Runs `task` until it ends or the pool closes. With no runtime it is dropped, and so is any
    /// connection that it owns.
    pub(super) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        if let Ok(runtime) = Handle::try_current() {
            runtime.spawn(self.closed.clone().run_until_cancelled_owned(task));
        }
    }
}

/// Says goodbye to the server, unless that takes long.
pub(super) async fn close<D: Driver>(idle: Idle<D>) {
    let _ = timeout(Duration::from_millis(250), D::close(idle.session)).await;
    drop(idle.tenure);
}

/// Closes the connections that are too old, or have been idle for too long.
struct Reaper<D: Driver>(Arc<Shared<D>>);

impl<D: Driver> Reaper<D> {
    async fn run(self) {
        let Lifetimes { longest, idle } = self.0.lifetimes;
        let pause =
            (longest.min(idle) / 8).clamp(Duration::from_millis(10), Duration::from_secs(30));
        loop {
            sleep(pause).await;
            let (now, mut spent) = (Instant::now(), Vec::new());
            // A probe's connection is idle by design.
            for (wing, limit) in self.0.wings.iter().zip([idle, Duration::MAX]) {
                let is_spent =
                    |it: &mut Idle<D>| now >= it.tenure.expires || now - it.since >= limit;
                spent.extend(wing.idle.lock().extract_if(.., is_spent));
            }
            join_all(spent.into_iter().map(close)).await;
        }
    }
}

impl<D: Driver> Drop for Reaper<D> {
    /// Its runtime may have ended before the pool.
    fn drop(&mut self) {
        self.0.is_reaping.store(false, SeqCst);
    }
}
