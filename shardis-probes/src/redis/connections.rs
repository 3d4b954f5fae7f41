//! One server's connections: two that calls share, those that one call has alone, and the probe's.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use parking_lot::Mutex;
use redis::{RedisResult, Value, aio::MultiplexedConnection};
use shardis_core::{Effects, time::after};
use tokio::{
    sync::Semaphore,
    time::{Instant, timeout_at},
};

use super::{
    Dedicated,
    connector::Connector,
    errors,
    link::{Link, REPLICA_HOLDS_FOR},
    request::Request,
    shared::Shared,
};
use crate::common::{breaks::Breaks, kept::Kept};

/// A call stops waiting for a dedicated connection once none has been given out for this long.
const STANDSTILL: Duration = Duration::from_secs(5);

/// For how long a group's reads then go to its other servers.
const SET_ASIDE_FOR: Duration = Duration::from_secs(2);

pub(super) struct Connections {
    pub(super) connector: Connector,
    /// For reads, and for writes: a write that is held holds up all behind it.
    shared: [Shared; 2],
    /// Idle connections for commands that must be alone, and the limit on those in use.
    spare: Mutex<Vec<Link>>,
    alone: Semaphore,
    dedicated: Arc<Semaphore>,
    dedicated_count: AtomicU64,
    pub(super) probe: Kept<MultiplexedConnection>,
    retired: Mutex<Option<Instant>>,
    /// When it last failed a read as a replica.
    failed: Mutex<Option<Instant>>,
    pub(super) breaks: Arc<Breaks>,
}

impl Connections {
    pub(super) fn new(connector: Connector, dedicated: usize, breaks: Arc<Breaks>) -> Self {
        let limit = dedicated.min(Semaphore::MAX_PERMITS);
        Self {
            connector,
            shared: Default::default(),
            spare: Mutex::default(),
            alone: Semaphore::new(limit),
            dedicated: Arc::new(Semaphore::new(limit)),
            dedicated_count: AtomicU64::new(0),
            probe: Kept::new(),
            retired: Mutex::default(),
            failed: Mutex::default(),
            breaks,
        }
    }

    pub(super) async fn shared(&self, is_write: bool) -> RedisResult<Arc<Link>> {
        let link = self.shared[usize::from(is_write)].get(&self.connector, is_write);
        link.await.inspect_err(|error| {
            // The next probe is to connect as this did.
            if errors::is_refused_login(error) {
                self.probe.take();
            }
        })
    }

    pub(super) fn set_aside(&self) {
        *self.failed.lock() = Some(Instant::now());
    }

    pub(super) fn is_set_aside(&self) -> bool {
        self.failed
            .lock()
            .is_some_and(|at| at.elapsed() < SET_ASIDE_FOR)
    }

    /// Runs a request on a connection that nobody else is using, and keeps that for the next.
    pub(super) async fn alone(
        &self,
        request: Request<'_>,
        effects: Option<&Effects>,
    ) -> RedisResult<Value> {
        let _turn = self.alone.acquire().await.map_err(|_| errors::closed())?;
        let (since, kept) = (Instant::now(), self.spare.lock().pop());
        let link = match kept {
            Some(link) if link.is_fit(effects.is_some()).await => link,
            unfit => {
                if unfit.is_some() {
                    self.spare.lock().clear();
                }
                Link::new(self.connector.connect_ready().await?)
            }
        };
        let reply = link.send(&mut link.connection(), request, effects).await;
        let is_current = self.retired.lock().is_none_or(|at| at < since);
        if is_current && !link.is_broken() && !self.alone.is_closed() {
            self.spare.lock().push(link);
        }
        reply
    }

    /// Waits in turn, but not so long that the wait would be held against the node.
    pub(super) async fn dedicated(
        &self,
        deadline: Option<Instant>,
        effects: Option<Effects>,
    ) -> RedisResult<Dedicated> {
        let now = Instant::now();
        let until = after(now, deadline.map_or(Duration::MAX, |at| (at - now) / 4 * 3));
        let mut waiting = std::pin::pin!(Arc::clone(&self.dedicated).acquire_owned());
        let slot = loop {
            let (seen, look) = (
                self.dedicated_count.load(Relaxed),
                Instant::now() + STANDSTILL,
            );
            match timeout_at(look.min(until), &mut waiting).await {
                Ok(slot) => break slot.map_err(|_| errors::closed())?,
                Err(_) if look < until && self.dedicated_count.load(Relaxed) != seen => {}
                Err(_) => return Err(errors::no_slot()),
            }
        };
        self.dedicated_count.fetch_add(1, Relaxed);
        let connection = self.connector.connect_ready().await?.connection;
        Ok(Dedicated::new(
            connection,
            slot,
            Arc::clone(&self.breaks),
            effects,
        ))
    }

    /// Makes the next call and the next probe connect anew, since the address may lead elsewhere by
    /// now. Not often, or a stream of writes to a replica would become a stream of connects.
    pub(super) fn retire(&self) {
        let mut retired = self.retired.lock();
        if retired.is_none_or(|at| at.elapsed() > REPLICA_HOLDS_FOR) {
            *retired = Some(Instant::now());
            self.shared.iter().for_each(Shared::retire);
            self.spare.lock().clear();
            self.probe.take();
        }
    }

    pub(super) fn close(&self) {
        self.dedicated.close();
        self.alone.close();
        self.shared.iter().for_each(Shared::close);
        self.spare.lock().clear();
        self.probe.close();
    }
}
