//! A limit on connections that several pools share, because they lead to one server.
//!
//! A pool that has an idle connection of its own never comes here. One that has none gets a seat
//! for a new connection, or else another pool's idle one, or else waits in turn for either.

use std::{
    collections::VecDeque,
    sync::{
        Arc, Weak,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    time::Duration,
};

use parking_lot::Mutex;
use shardis_core::time::after;
use tokio::{
    sync::oneshot,
    time::{Instant, timeout_at},
};

use super::Driver;

/// For how long a server that has refused a connection is taken to be full.
const FULL_FOR: Duration = Duration::from_secs(1);

/// A pool's idle connections, the one used last on top. No seat may be dropped under its lock.
pub(super) type Shelf<D> = Mutex<Vec<Idle<D>>>;

pub(super) struct Idle<D: Driver> {
    pub(super) session: D::Session,
    pub(super) tenure: Tenure<D>,
    pub(super) since: Instant,
}

/// What a pool knows of one connection.
pub(super) struct Tenure<D: Driver> {
    pub(super) seat: Seat<D>,
    /// Its pool, and how often that had retired its connections, as one number.
    pub(super) generation: u64,
    pub(super) expires: Instant,
}

/// The right to have one connection open on the server.
pub(super) struct Seat<D: Driver>(Arc<Budget<D>>);

pub(super) enum Grant<D: Driver> {
    Seat(Seat<D>),
    Idle(Idle<D>),
}

pub(crate) struct Budget<D: Driver> {
    state: Mutex<State<D>>,
    has_waiters: AtomicBool,
}

struct State<D: Driver> {
    limit: usize,
    /// A lower limit, found by a refusal, and until when it holds.
    cut: Option<(usize, Instant)>,
    taken: usize,
    waiting: VecDeque<oneshot::Sender<Grant<D>>>,
    /// The one at the front gives way next.
    shelves: VecDeque<Weak<Shelf<D>>>,
    has_run_short: bool,
}

impl<D: Driver> Budget<D> {
    pub(crate) fn unlimited() -> Arc<Self> {
        let state = State {
            limit: usize::MAX,
            cut: None,
            taken: 0,
            waiting: VecDeque::new(),
            shelves: VecDeque::new(),
            has_run_short: false,
        };
        Arc::new(Self {
            state: Mutex::new(state),
            has_waiters: AtomicBool::new(false),
        })
    }

    #[cfg(feature = "postgres")]
    pub(crate) fn set_limit(self: &Arc<Self>, limit: usize) {
        let mut state = self.state.lock();
        state.has_run_short &= limit <= state.limit;
        state.limit = limit;
        drop(state);
        self.serve_waiters();
    }

    /// Whether connections have had to change hands under the present limit.
    #[cfg(feature = "postgres")]
    pub(crate) fn has_run_short(&self) -> bool {
        self.state.lock().has_run_short
    }

    pub(super) fn new_shelf(&self) -> Arc<Shelf<D>> {
        let (shelf, mut state) = (Arc::default(), self.state.lock());
        state.shelves.retain(|shelf| shelf.strong_count() > 0);
        state.shelves.push_back(Arc::downgrade(&shelf));
        shelf
    }

    /// Waits for a grant until `until`. One that `has_waited` before keeps its turn.
    pub(super) async fn obtain(
        self: &Arc<Self>,
        until: Instant,
        has_waited: bool,
    ) -> Option<Grant<D>> {
        let (waiter, mut granted) = oneshot::channel();
        {
            let mut state = self.state.lock();
            if state.waiting.len() == state.waiting.capacity() {
                state.waiting.retain(|waiter| !waiter.is_closed());
            }
            match has_waited {
                true => state.waiting.push_front(waiter),
                false => state.waiting.push_back(waiter),
            }
            self.has_waiters.store(true, SeqCst);
        }
        loop {
            self.serve_waiters();
            // Nothing else says that a cut has lapsed.
            let look_again = after(Instant::now(), FULL_FOR / 2).min(until);
            match timeout_at(look_again, &mut granted).await {
                Ok(grant) => return grant.ok(),
                Err(_) if look_again == until => return None,
                Err(_) => {}
            }
        }
    }

    /// Called whenever a seat or a connection has become free.
    #[inline]
    pub(super) fn serve_waiters(self: &Arc<Self>) {
        while self.has_waiters.load(SeqCst)
            && let Some((waiter, grant)) = self.next_grant()
        {
            // Outside the lock, since a grant that is too late gives its seat back.
            let _ = waiter.send(grant);
        }
    }

    #[cold]
    fn next_grant(self: &Arc<Self>) -> Option<(oneshot::Sender<Grant<D>>, Grant<D>)> {
        let mut state = self.state.lock();
        let waiter = loop {
            match state.waiting.pop_front() {
                Some(waiter) if waiter.is_closed() => {}
                Some(waiter) => break waiter,
                None => {
                    self.has_waiters.store(false, SeqCst);
                    return None;
                }
            }
        };
        state.cut.take_if(|(_, until)| *until <= Instant::now());
        if state.taken
            < state
                .cut
                .map_or(state.limit, |(cut, _)| cut.min(state.limit))
        {
            state.taken += 1;
            return Some((waiter, Grant::Seat(Seat(self.clone()))));
        }
        state.has_run_short = true;
        let Some(idle) = state.take_idle() else {
            state.waiting.push_front(waiter);
            return None;
        };
        Some((waiter, Grant::Idle(idle)))
    }

    /// The server has refused the holder of a seat. Says whether there are others to wait for.
    pub(super) fn found_full(&self) -> bool {
        let mut state = self.state.lock();
        let others = state.taken.saturating_sub(1);
        state.cut = Some((others.max(1), after(Instant::now(), FULL_FOR)));
        others > 0
    }

    /// Closes an idle connection, and keeps its seat empty for a while. Says whether there was one.
    #[cfg(feature = "postgres")]
    pub(crate) fn shrink(&self) -> bool {
        let mut state = self.state.lock();
        let idle = state.take_idle();
        if idle.is_some() {
            let others = state.taken.saturating_sub(1);
            state.cut = Some((others.max(1), after(Instant::now(), FULL_FOR * 5)));
        }
        drop(state);
        idle.is_some()
    }

    /// An idle connection of any pool, for closing.
    pub(super) fn take_idle(&self) -> Option<Idle<D>> {
        self.state.lock().take_idle()
    }
}

impl<D: Driver> State<D> {
    fn take_idle(&mut self) -> Option<Idle<D>> {
        (0..self.shelves.len()).find_map(|_| {
            self.shelves.rotate_left(1);
            let shelf = self.shelves.back()?.upgrade()?;
            let mut shelf = shelf.lock();
            (!shelf.is_empty()).then(|| shelf.remove(0))
        })
    }
}

impl<D: Driver> Drop for Seat<D> {
    fn drop(&mut self) {
        self.0.state.lock().taken -= 1;
        self.0.serve_waiters();
    }
}
