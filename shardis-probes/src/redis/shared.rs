//! The place of one connection that calls share.

use std::{io, sync::Arc};

use futures::{
    FutureExt,
    future::{self, BoxFuture},
};
use parking_lot::Mutex;
use redis::RedisResult;
use tokio_util::task::AbortOnDropHandle;

use super::{connector::Connector, errors, link::Link};

type Connecting = future::Shared<BoxFuture<'static, RedisResult<Arc<Link>>>>;

#[derive(Clone, Default)]
enum State {
    /// To `Connecting` at the next call.
    #[default]
    Down,
    /// To `Up`, or to `Down` on a failure. Every caller waits for this one attempt.
    Connecting(Connecting),
    /// To `Connecting` once a call finds the link unfit.
    Up(Arc<Link>),
    Closed,
}

#[derive(Default)]
pub(super) struct Shared(Arc<Mutex<State>>);

impl Shared {
    pub(super) async fn get(
        &self,
        connector: &Connector,
        is_write: bool,
    ) -> RedisResult<Arc<Link>> {
        let seen = self.0.lock().clone();
        let unfit = match seen {
            State::Up(link) if link.is_fit(is_write).await => return Ok(link),
            State::Up(link) => Some(link),
            _ => None,
        };
        let connecting = {
            let mut state = self.0.lock();
            match &*state {
                State::Closed => return Err(errors::closed()),
                State::Connecting(connecting) => connecting.clone(),
                // Another call has replaced it meanwhile.
                State::Up(link) if !unfit.is_some_and(|unfit| Arc::ptr_eq(&unfit, link)) => {
                    return Ok(Arc::clone(link));
                }
                State::Up(_) | State::Down => {
                    let connecting = self.connect(connector.clone());
                    *state = State::Connecting(connecting.clone());
                    connecting
                }
            }
        };
        connecting.await
    }

    /// Connects in a task, so that calls with deadlines shorter than a connect still get there.
    fn connect(&self, connector: Connector) -> Connecting {
        let state = Arc::downgrade(&self.0);
        let settle = move |link: Option<Arc<Link>>| {
            let Some(state) = state.upgrade() else { return };
            let mut state = state.lock();
            if matches!(*state, State::Connecting(_)) {
                *state = link.map_or(State::Down, State::Up);
            }
        };
        let give_up = settle.clone();
        let task = AbortOnDropHandle::new(tokio::spawn(async move {
            let result = connector.connect_ready().await.map(Link::new).map(Arc::new);
            settle(result.clone().ok());
            result
        }));
        let outcome = task.map(move |joined| {
            joined.unwrap_or_else(|error| {
                // The task's runtime has ended. The next call may come from another.
                give_up(None);
                Err(io::Error::other(error).into())
            })
        });
        outcome.boxed().shared()
    }

    /// Makes the next call connect anew.
    pub(super) fn retire(&self) {
        let mut state = self.0.lock();
        if matches!(*state, State::Up(_)) {
            *state = State::Down;
        }
    }

    pub(super) fn close(&self) {
        *self.0.lock() = State::Closed;
    }
}
