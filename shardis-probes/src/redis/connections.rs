//! A node's connections for calls: the shared one, and the limit on dedicated ones.

use std::{io, sync::Arc, time::Duration};

use futures::{
    FutureExt,
    future::{BoxFuture, Shared},
};
use parking_lot::Mutex;
use redis::{RedisError, RedisResult};
use shardis_core::LeaseRequest;
use tokio::sync::{Semaphore, TryAcquireError};
use tokio_util::task::AbortOnDropHandle;

use super::{
    Dedicated,
    connector::Connector,
    errors::{self, noted},
    link::Link,
};
use crate::common::breaks::Breaks;

/// Keeps a stream of writes to a replica from becoming a stream of connects.
const RENEW_AFTER: Duration = Duration::from_secs(1);

type Connecting = Shared<BoxFuture<'static, RedisResult<Arc<Link>>>>;

#[derive(Clone)]
enum State {
    /// To `Connecting` at the next call.
    Down,
    /// To `Up`, or to `Down` on a failure. Every caller waits for this one attempt.
    Connecting(Connecting),
    /// To `Connecting` once a call finds the link unfit.
    Up(Arc<Link>),
    Closed,
}

pub(super) struct Connections {
    connector: Connector,
    state: Arc<Mutex<State>>,
    dedicated: Arc<Semaphore>,
    pub(super) breaks: Arc<Breaks>,
}

impl Connections {
    pub(super) fn new(connector: Connector, dedicated: usize) -> Self {
        Self {
            connector,
            state: Arc::new(Mutex::new(State::Down)),
            dedicated: Arc::new(Semaphore::new(dedicated.min(Semaphore::MAX_PERMITS))),
            breaks: Arc::default(),
        }
    }

    pub(super) async fn shared(&self, request: LeaseRequest) -> RedisResult<Arc<Link>> {
        let seen = self.state.lock().clone();
        let unfit = match seen {
            State::Up(link) if link.is_fit(request).await => return Ok(link),
            State::Up(link) => Some(link),
            _ => None,
        };
        let connecting = {
            let mut state = self.state.lock();
            match &*state {
                State::Closed => return Err(closed()),
                State::Connecting(connecting) => connecting.clone(),
                // Another call has replaced it meanwhile.
                State::Up(link) if !unfit.is_some_and(|unfit| Arc::ptr_eq(&unfit, link)) => {
                    return Ok(Arc::clone(link));
                }
                State::Up(_) | State::Down => {
                    let connecting = self.connect();
                    *state = State::Connecting(connecting.clone());
                    connecting
                }
            }
        };
        connecting.await
    }

    /// Connects in a task, so that calls with deadlines shorter than a connect still get there.
    fn connect(&self) -> Connecting {
        let (connector, state) = (self.connector.clone(), Arc::downgrade(&self.state));
        let task = AbortOnDropHandle::new(tokio::spawn(async move {
            let result = connector.connect_ready().await.map(Link::new).map(Arc::new);
            if let Some(state) = state.upgrade() {
                let mut state = state.lock();
                if matches!(*state, State::Connecting(_)) {
                    *state = result.clone().map_or(State::Down, State::Up);
                }
            }
            result
        }));
        let state = Arc::downgrade(&self.state);
        let outcome = task.map(move |joined| {
            joined.unwrap_or_else(|error| {
                // The task's runtime has ended. The next call may come from another.
                if let Some(state) = state.upgrade() {
                    let mut state = state.lock();
                    if matches!(*state, State::Connecting(_)) {
                        *state = State::Down;
                    }
                }
                Err(io::Error::other(error).into())
            })
        });
        outcome.boxed().shared()
    }

    /// Never waits for a slot: inside a call's closure, that time would be held against the node.
    pub(super) async fn dedicated(&self) -> RedisResult<Dedicated> {
        let slot = Arc::clone(&self.dedicated).try_acquire_owned();
        let slot = slot.map_err(|error| match error {
            TryAcquireError::NoPermits => errors::no_slot(),
            TryAcquireError::Closed => noted(closed(), &self.breaks),
        })?;
        let connected = self.connector.connect().await;
        let connection = connected.map_err(|error| noted(error, &self.breaks))?;
        Ok(Dedicated::new(connection, slot, Arc::clone(&self.breaks)))
    }

    /// Makes the next call connect anew, unless the connection is new. Returns whether it will.
    pub(super) fn renew(&self) -> bool {
        let mut state = self.state.lock();
        let old = matches!(&*state, State::Up(link) if link.age() > RENEW_AFTER);
        if old {
            *state = State::Down;
        }
        old
    }

    pub(super) fn close(&self) {
        self.dedicated.close();
        *self.state.lock() = State::Closed;
    }
}

fn closed() -> RedisError {
    io::Error::new(io::ErrorKind::NotConnected, "the node has been shut down").into()
}
