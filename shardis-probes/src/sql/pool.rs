//! Handing out a node's connections.
//!
//! Written here because a general pool learns the state of a returned connection by asking the
//! server, or by making the next caller wait for it.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering},
};

use futures::future::join_all;
use parking_lot::Mutex;
use shardis_core::LeaseRequest;
use sqlx::Error;
use tokio::{
    runtime::Handle,
    sync::{Semaphore, oneshot},
    time::{Instant, timeout},
};
use tokio_util::sync::CancellationToken;

use super::{Driver, Held, claim::Claim};

/// The owner's handle. Dropping it ends the pool's tasks and closes its idle connections.
pub(crate) struct Pool<D: Driver>(Arc<Shared<D>>);

pub(super) struct Shared<D: Driver> {
    pub(super) driver: D,
    /// Permits for connections that calls use or can expect shortly.
    slots: Arc<Semaphore>,
    /// As many again for connections that no call should wait for. A connection is opened only
    /// with a permit and when none is idle, so the server sees at most twice the pool's size.
    pub(super) spares: Arc<Semaphore>,
    size: usize,
    /// Last in, first out: the connection used most lately is the least likely to need a check.
    idle: Mutex<Vec<Idle<D>>>,
    /// Rises, under the `idle` lock, when all the connections made so far come into doubt.
    generation: AtomicU64,
    closed: CancellationToken,
}

struct Idle<D: Driver> {
    session: D::Session,
    since: Instant,
}

impl<D: Driver> Pool<D> {
    pub(crate) fn new(driver: D, size: usize) -> Self {
        let permits = || Arc::new(Semaphore::new(size.min(Semaphore::MAX_PERMITS)));
        Self(Arc::new(Shared {
            driver,
            slots: permits(),
            spares: permits(),
            size,
            idle: Mutex::default(),
            generation: AtomicU64::new(0),
            closed: CancellationToken::new(),
        }))
    }

    pub(crate) fn driver(&self) -> &D {
        &self.0.driver
    }

    pub(crate) async fn lease(&self, request: LeaseRequest) -> Result<Held<D>, Error> {
        let slot = Arc::clone(&self.0.slots).acquire_owned().await;
        let slot = slot.map_err(|_| Error::PoolClosed)?;
        let (idle, generation) = {
            let mut idle = self.0.idle.lock();
            (idle.pop(), self.0.generation())
        };
        let claim = Claim::new(Arc::clone(&self.0), slot, generation);
        match idle {
            Some(idle) if !D::doubts(idle.since.elapsed(), request) => {
                Ok(Held::new(claim, idle.session))
            }
            // Boxed, or every call's future would be as large as a TLS handshake.
            idle => Box::pin(self.check_or_open(claim, idle)).await,
        }
    }

    async fn check_or_open(
        &self,
        mut claim: Claim<D>,
        idle: Option<Idle<D>>,
    ) -> Result<Held<D>, Error> {
        if let Some(Idle { mut session, .. }) = idle {
            let check = timeout(claim.patience(), self.driver().check(&mut session));
            if check.await == Ok(true) {
                return Ok(Held::new(claim, session));
            }
            claim.start_afresh();
        }
        // On a task of its own, so that the pool fills even when every caller's deadline is
        // shorter than connecting takes, and such callers cannot flood the server with logins.
        let (caller, opened) = oneshot::channel();
        self.0.spawn(open_for(caller, Arc::clone(&self.0), claim));
        opened.await.unwrap_or(Err(Error::PoolClosed))
    }

    /// Closes the idle connections, and those now in use when they come back.
    pub(crate) fn retire(&self) {
        self.0.retire(self.0.generation());
    }

    pub(crate) async fn close(&self) {
        join_all(self.shut().into_iter().map(|idle| D::close(idle.session))).await;
    }

    fn shut(&self) -> Vec<Idle<D>> {
        self.0.slots.close();
        self.0.closed.cancel();
        std::mem::take(&mut *self.0.idle.lock())
    }
}

impl<D: Driver> Drop for Pool<D> {
    fn drop(&mut self) {
        self.shut();
    }
}

async fn open_for<D: Driver>(
    mut caller: oneshot::Sender<Result<Held<D>, Error>>,
    pool: Arc<Shared<D>>,
    mut claim: Claim<D>,
) {
    let mut opening = std::pin::pin!(pool.driver.open());
    let opened = tokio::select! {
        opened = &mut opening => opened,
        () = caller.closed() => {
            claim.step_aside();
            opening.await
        }
    };
    // If the caller has left, the lease is dropped here and its connection joins the idle ones.
    let _ = caller.send(opened.map(|session| Held::new(claim, session)));
}

impl<D: Driver> Shared<D> {
    pub(super) fn generation(&self) -> u64 {
        self.generation.load(Ordering::Relaxed)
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

    /// Runs `task` until it ends or the pool closes. With no runtime it is dropped, and so is any
    /// connection that it owns.
    pub(super) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        if let Ok(runtime) = Handle::try_current() {
            runtime.spawn(self.closed.clone().run_until_cancelled_owned(task));
        }
    }
}
