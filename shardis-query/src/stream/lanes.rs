//! All the lanes of a stream: polling those that are wanted, and keeping the tally.

use std::{
    collections::{BTreeSet, VecDeque},
    mem,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
    time::Duration,
};

use futures::{FutureExt, Stream, future::poll_fn};
use shardis_core::{Backend, ShardId};
use tokio::{sync::futures::OwnedNotified, task::coop};
use tokio_util::sync::WaitForCancellationFutureOwned;

use super::{
    clock::Clock,
    lane::{Lane, Opener, opener},
    supply::Supply,
};
use crate::{
    Coverage, Error, GapReason,
    exec::{Call, Leg, Tally, Tried, choose, foresee, shutting_down},
};

/// While a merge waits for one shard it reads a row ahead on the others, so that their waits
/// overlap. Once that shard seems to be stuck it reads this many, to find the others that are.
const FAR_AHEAD: usize = 32;

pub(crate) struct Lanes<'a, B, S, T> {
    lanes: Vec<Lane<'a, B, S, T>>,
    pub(super) call: Arc<Call<B>>,
    opener: Opener<'a, B, S, T>,
    tally: Tally,
    /// The tally's verdict, kept at hand because every row asks for it.
    lost: bool,
    /// `None` until the first poll.
    unstarted: Option<VecDeque<usize>>,
    /// How many lanes count toward `max_concurrency`.
    active: usize,
    /// Worth polling.
    runnable: VecDeque<usize>,
    /// Those that are wanted and asleep, by when they are due.
    waiting: BTreeSet<(Duration, usize)>,
    /// Those that have given a row since they last read ahead.
    drawn_on: Vec<usize>,
    /// How many rows a lane that is not wanted may hold.
    depth: usize,
    clock: Clock,
    cancelled: Pin<Box<WaitForCancellationFutureOwned>>,
    next_claim: Option<Pin<Box<OwnedNotified>>>,
}

impl<'a, B, S, T> Lanes<'a, B, S, T>
where
    B: Backend,
    S: Stream<Item = Result<T, B::Error>> + Send + 'a,
    T: Send + 'a,
{
    pub(crate) fn new<F>(call: Call<B>, positions: Vec<usize>, query: F) -> Self
    where
        F: Fn(B::Lease) -> S + Send + Sync + 'a,
    {
        let (call, clock) = (Arc::new(call), Clock::default());
        let lane = |(place, position)| Lane::new(&call, position, clock.bell(place));
        Self {
            tally: Tally::new(positions.len(), &call.options, call.access),
            lanes: positions.into_iter().enumerate().map(lane).collect(),
            opener: opener(call.clone(), query),
            cancelled: Box::pin(call.engine.cancel.clone().cancelled_owned()),
            lost: false,
            unstarted: None,
            active: 0,
            runnable: VecDeque::new(),
            waiting: BTreeSet::new(),
            drawn_on: Vec::new(),
            depth: 1,
            next_claim: None,
            call,
            clock,
        }
    }

    /// At the first poll: fails the stream if too few shards are fit to ask, and else starts it.
    pub(super) fn start(&mut self) {
        if self.unstarted.is_some() {
            return;
        }
        let (call, mut open, mut unfit) = (&*self.call, VecDeque::new(), Vec::new());
        for (place, lane) in self.lanes.iter_mut().enumerate() {
            lane.allow(call.options.timeout, call);
            let (shard, progress) = (&call.snapshot.shards[lane.position], &*lane.progress);
            let leg = Leg {
                call,
                shard,
                progress,
            };
            let is_first = open.len() < call.options.max_concurrency;
            let node = match is_first {
                true => choose(leg, Tried::default()).map(|choice| &**choice.node),
                false => foresee(leg),
            };
            match node.map(|node| node.health.id().clone()) {
                Ok(_) if call.options.timeout.is_zero() => {
                    self.tally.missed(place, call.timed_out().into());
                }
                Ok(node) => lane.node = node,
                Err(reason) if is_first => self.tally.missed(place, reason.into()),
                Err(reason) => unfit.push((place, reason)),
            }
            open.extend(self.tally.is_open(place).then_some(place));
        }
        self.tally.foresee(unfit);
        (self.lost, self.unstarted) = (self.tally.is_lost(), Some(open));
        self.open_more();
    }

    fn open_more(&mut self) {
        while self.active < self.call.options.max_concurrency
            && let Some(place) = self.unstarted.as_mut().and_then(VecDeque::pop_front)
        {
            self.active += 1;
            self.lanes[place].open(&self.opener);
            self.want(place);
        }
    }

    /// Ends every lane that is still open as having given all that was needed.
    pub(super) fn satisfy(&mut self) {
        for (place, lane) in self.lanes.iter_mut().enumerate() {
            if self.tally.is_open(place) {
                self.tally.answered(place, lane.satisfy(&self.call));
            }
        }
    }

    pub(super) fn abort(&mut self, error: Error) {
        self.tally.abort(error);
        self.lost = true;
    }

    pub(super) fn check_shutdown(&mut self, cx: &mut Context<'_>) {
        if !self.lost && self.cancelled.poll_unpin(cx).is_ready() {
            self.abort(shutting_down());
        }
    }

    pub(super) fn coverage(&self) -> Coverage {
        self.tally
            .coverage(|place| self.shard(place), &GapReason::Pending)
    }

    pub(super) fn close(self) -> Result<Coverage, Error> {
        let (shards, name) = (&self.call.snapshot.shards, &self.call.engine.name);
        let closed = self
            .tally
            .close(|place| &shards[self.lanes[place].position].id);
        self.call.end(closed.as_ref());
        closed.map_err(|error| error.within(name))
    }

    /// Counts a lane whose last row has been taken.
    #[cold]
    fn count(&mut self, place: usize) {
        match self.lanes[place].outcome(&self.call) {
            Some(Ok(reply)) => self.tally.answered(place, reply),
            Some(Err(miss)) => self.tally.missed(place, miss),
            None => {}
        }
        self.lost = self.tally.is_lost();
    }

    #[inline]
    fn rouse(&mut self, place: usize) -> bool {
        let lane = &mut self.lanes[place];
        let was_asleep = mem::take(&mut lane.asleep);
        if was_asleep && let Some(due) = lane.due {
            self.waiting.remove(&(due, place));
        }
        was_asleep
    }

    /// A lane's time runs whether it is wanted or not, but only one that is wanted is timed out.
    fn put_to_sleep(&mut self, place: usize) {
        let (lane, timeout) = (&mut self.lanes[place], self.call.options.timeout);
        let due = *lane
            .due
            .get_or_insert(self.clock.waited().saturating_add(timeout));
        lane.asleep = true;
        if lane.wanted {
            self.waiting.insert((due, place));
        }
    }

    fn read_ahead(&mut self, place: usize) {
        self.rouse(place);
        let lane = &mut self.lanes[place];
        while lane.source().is_some() && lane.ahead.len() < self.depth || lane.due.is_some() {
            match lane.read(&self.call, self.clock.waited()) {
                Poll::Ready(row) => lane.ahead.extend(row),
                Poll::Pending => return self.put_to_sleep(place),
            }
        }
    }

    /// Gives a merge that must wait for the lane that is due first something to do meanwhile, and
    /// says whether there is anything.
    fn look_ahead(&mut self, due: Duration) -> bool {
        let timeout = self.call.options.timeout;
        let is_stuck = due.saturating_sub(self.clock.waited()) <= timeout - timeout / 8;
        let depth = if is_stuck { FAR_AHEAD } else { 1 };
        if mem::replace(&mut self.depth, depth) < depth {
            self.drawn_on.clear();
            self.drawn_on.extend(0..self.lanes.len());
        }
        for place in self.drawn_on.drain(..) {
            let lane = &mut self.lanes[place];
            lane.listed = false;
            if !lane.wanted && !lane.asleep {
                self.runnable.push_back(place);
            }
        }
        !self.runnable.is_empty()
    }

    /// Called when every wanted lane is asleep.
    fn wait(&mut self, cx: &mut Context<'_>) -> Poll<Option<usize>> {
        self.check_shutdown(cx);
        let Some(&(due, place)) = self.waiting.first().filter(|_| !self.lost) else {
            return Poll::Ready(None);
        };
        if due > self.clock.waited() {
            self.clock.pause(due, self.call.options.timeout, cx);
            return Poll::Pending;
        }
        self.rouse(place);
        self.lanes[place].wanted = false;
        self.lanes[place].time_out(&self.call);
        self.count(place);
        Poll::Ready(Some(place))
    }
}

impl<'a, B, S, T> Supply<T> for Lanes<'a, B, S, T>
where
    B: Backend,
    S: Stream<Item = Result<T, B::Error>> + Send + 'a,
    T: Send + 'a,
{
    #[inline]
    fn want(&mut self, place: usize) {
        self.lanes[place].wanted = true;
        self.runnable.push_back(place);
    }

    #[inline]
    fn pull(&mut self, place: usize) -> Poll<Option<T>> {
        let row = match self.lanes[place].ahead.pop_front() {
            None => {
                self.rouse(place);
                self.lanes[place].read(&self.call, self.clock.waited())
            }
            row => Poll::Ready(row),
        };
        let lane = &mut self.lanes[place];
        lane.wanted = row.is_pending();
        match row {
            Poll::Ready(Some(_)) => {
                lane.rows += 1;
                if !mem::replace(&mut lane.listed, true) {
                    self.drawn_on.push(place);
                }
            }
            Poll::Ready(None) => self.count(place),
            Poll::Pending => self.put_to_sleep(place),
        }
        row
    }

    fn peek(&mut self, place: usize) -> Option<T> {
        let (lane, call) = (&mut self.lanes[place], &self.call);
        let row = lane.ahead.pop_front().or_else(|| {
            let read = poll_fn(|_| lane.read(call, Duration::ZERO));
            coop::unconstrained(read).now_or_never()?
        });
        lane.rows += u64::from(row.is_some());
        row
    }

    fn start_another(&mut self) {
        self.active -= 1;
        self.open_more();
    }

    #[inline]
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Option<(usize, Option<T>)>> {
        if self.lost {
            return Poll::Ready(None);
        }
        if self.clock.has_news() {
            for place in self.clock.resume() {
                if self.rouse(place) {
                    self.runnable.push_back(place);
                }
            }
        }
        loop {
            // With no budget every lane would only wake itself, at each turn again; and one whose
            // row has come could be timed out.
            if !coop::has_budget_remaining() {
                ready!(coop::poll_proceed(cx)).made_progress();
            }
            if let Some(place) = self.runnable.pop_front() {
                if !self.lanes[place].wanted {
                    self.read_ahead(place);
                } else if let Poll::Ready(row) = self.pull(place) {
                    return Poll::Ready(Some((place, row)));
                }
                continue;
            }
            let Some(&(due, _)) = self.waiting.first() else {
                return Poll::Ready(None);
            };
            if self.call.merge.is_none() || !self.look_ahead(due) {
                return self.wait(cx).map(|late| Some((late?, None)));
            }
        }
    }

    fn give_way(&mut self, cx: &mut Context<'_>) -> Vec<usize> {
        let (precedence, merge) = (&self.call.engine.precedence, self.call.merge.unwrap_or(0));
        let listen = || Box::pin(precedence.next_claim());
        while self
            .next_claim
            .get_or_insert_with(listen)
            .poll_unpin(cx)
            .is_ready()
        {
            self.next_claim = None;
        }
        if !precedence.has_claims() || !self.lanes.iter().any(Lane::is_queued) {
            return Vec::new();
        }
        let is_claimed = |node| precedence.is_claimed(node, merge);
        let places =
            (0..self.lanes.len()).filter(|at| self.lanes[*at].source().is_some_and(is_claimed));
        let places: Vec<_> = places.collect();
        for &place in &places {
            self.rouse(place);
            self.lanes[place].close();
            self.unstarted.get_or_insert_default().push_back(place);
        }
        self.open_more();
        places
    }

    fn shard(&self, place: usize) -> &ShardId {
        &self.call.snapshot.shards[self.lanes[place].position].id
    }

    fn out_of_order(&mut self, place: usize) {
        self.abort(Error::out_of_order(
            self.shard(place),
            self.lanes[place].rows,
        ));
    }

    #[inline]
    fn is_lost(&self) -> bool {
        self.lost
    }
}
