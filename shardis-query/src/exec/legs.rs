//! The legs of a fan-out that are under way.
//!
//! Not a `FuturesUnordered`: that allocates for every leg, and wakes its own task each time that it
//! has polled them all, which on a threaded runtime rouses another worker for nothing.

use std::{
    collections::VecDeque,
    future::poll_fn,
    mem,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, Wake, Waker},
};

use parking_lot::Mutex;
use tokio::task::{coop, yield_now};

/// Each leg is known by its place among the call's targets.
pub(super) struct Legs<F> {
    berths: Vec<Berth<F>>,
    /// Berths with no leg. The last is the likeliest to be in the processor's cache.
    free: Vec<usize>,
    /// Berths that have been woken, and not yet polled.
    due: VecDeque<usize>,
    rung: Arc<Mutex<Rung>>,
}

struct Berth<F> {
    leg: Pin<Box<Option<F>>>,
    place: usize,
    bell: Waker,
}

#[derive(Default)]
struct Rung {
    /// In the order of their ringing.
    berths: Vec<usize>,
    /// For each berth, whether it is in that list. It keeps the list short.
    is_listed: Vec<bool>,
    task: Option<Waker>,
}

struct Bell(usize, Arc<Mutex<Rung>>);

impl Wake for Bell {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        let Self(berth, rung) = &**self;
        let mut rung = rung.lock();
        if rung.is_listed.len() <= *berth {
            rung.is_listed.resize(berth + 1, false);
        }
        if !mem::replace(&mut rung.is_listed[*berth], true) {
            rung.berths.push(*berth);
        }
        let task = rung.task.take();
        drop(rung);
        if let Some(task) = task {
            task.wake();
        }
    }
}

impl<F: Future> Legs<F> {
    pub(super) fn new() -> Self {
        Self {
            berths: Vec::new(),
            free: Vec::new(),
            due: VecDeque::new(),
            rung: Arc::default(),
        }
    }

    pub(super) fn running(&self) -> usize {
        self.berths.len() - self.free.len()
    }

    /// Begins a turn: takes in the legs that have been woken, and has any later one wake the task.
    /// That one waits for the next turn, so that a busy leg cannot keep the deadline from being seen.
    pub(super) fn listen(&mut self, cx: &Context<'_>) {
        let mut rung = self.rung.lock();
        rung.task = Some(cx.waker().clone());
        let Rung {
            berths, is_listed, ..
        } = &mut *rung;
        let woken = berths.drain(..);
        self.due
            .extend(woken.inspect(|berth| is_listed[*berth] = false));
    }

    /// Starts a leg, and gives its outcome if it needs no waiting.
    #[inline]
    pub(super) fn start(&mut self, place: usize, leg: impl FnOnce() -> F) -> Poll<F::Output> {
        let index = self.free.pop().unwrap_or_else(|| self.add_berth());
        let berth = &mut self.berths[index];
        berth.place = place;
        berth.leg.set(Some(leg()));
        self.poll_berth(index)
    }

    /// The next leg to end in this turn, with its place.
    pub(super) fn next_ended(&mut self, cx: &Context<'_>) -> Option<(usize, F::Output)> {
        while let Some(index) = self.due.pop_front() {
            if let Poll::Ready(outcome) = self.poll_berth(index) {
                return Some((self.berths[index].place, outcome));
            }
            // The rest could do nothing now. They go first in the next turn, so that none starves.
            if !coop::has_budget_remaining() {
                cx.waker().wake_by_ref();
                break;
            }
        }
        None
    }

    /// After the deadline: takes the outcomes of the legs whose answers are in, which can be more
    /// than one turn has the budget for.
    pub(super) async fn glean(&mut self, mut add: impl FnMut(usize, F::Output)) {
        // A leg that ran out of budget is woken only once the task has yielded.
        if !coop::has_budget_remaining() {
            yield_now().await;
        }
        let mut idle_rounds = 0;
        while idle_rounds < 2 {
            poll_fn(|cx| {
                self.listen(cx);
                Poll::Ready(())
            })
            .await;
            if self.due.is_empty() {
                return;
            }
            idle_rounds += 1;
            let round = poll_fn(|cx| {
                while let Some((place, outcome)) = self.next_ended(cx) {
                    add(place, outcome);
                    idle_rounds = 0;
                }
                match self.due.is_empty() {
                    true => Poll::Ready(()),
                    false => Poll::Pending,
                }
            });
            round.await;
            yield_now().await;
        }
    }

    #[inline]
    fn poll_berth(&mut self, index: usize) -> Poll<F::Output> {
        let Berth { leg, bell, .. } = &mut self.berths[index];
        let Some(running) = leg.as_mut().as_pin_mut() else {
            return Poll::Pending;
        };
        let polled = running.poll(&mut Context::from_waker(bell));
        if polled.is_ready() {
            leg.set(None);
            self.free.push(index);
        }
        polled
    }

    fn add_berth(&mut self) -> usize {
        let index = self.berths.len();
        self.berths.push(Berth {
            leg: Box::pin(None),
            place: 0,
            bell: Arc::new(Bell(index, self.rung.clone())).into(),
        });
        index
    }
}
