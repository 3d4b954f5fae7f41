//! All the lanes of a stream: polling those that are wanted, and keeping the tally.

use std::{
    collections::VecDeque,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use futures::{FutureExt, Stream};
use shardis_core::{Backend, ShardId};
use tokio_util::sync::WaitForCancellationFutureOwned;

use super::{clock::Clock, lane::Lane};
use crate::{
    Coverage, Error, GapReason,
    exec::{Call, Miss, Tally, Tried, choose, shutting_down},
};

/// The shards of a stream, as an order sees them. A lane is known by its place among the targets.
pub(crate) trait Supply<T> {
    /// Asks for one more row of a lane.
    fn want(&mut self, place: usize);

    /// The next row of a lane that is not wanted yet, or `None` for its end, without waiting in
    /// line. If it is pending, the lane is now wanted.
    fn pull(&mut self, place: usize) -> Poll<Option<T>>;

    /// Starts a lane that `max_concurrency` has held back, if there is one.
    fn start_another(&mut self);

    /// The next row of any lane that is wanted, or `None` for its end. `None` altogether says that
    /// no lane is wanted, or that the stream has failed.
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Option<(usize, Option<T>)>>;

    fn shard(&self, place: usize) -> &ShardId;

    /// Fails the stream because of the lane's latest row.
    fn out_of_order(&mut self, place: usize);

    fn is_lost(&self) -> bool;
}

pub(crate) struct Lanes<'a, B, S, T> {
    lanes: Vec<Lane<'a, B, S, T>>,
    pub(super) call: Arc<Call<B>>,
    positions: Vec<usize>,
    tally: Tally,
    /// The tally's verdict, kept at hand because every row asks for it.
    lost: bool,
    unstarted: std::vec::IntoIter<usize>,
    /// Wanted, and worth polling.
    runnable: VecDeque<usize>,
    /// Wanted, and waiting for their bell.
    asleep: usize,
    /// No later than the earliest time at which a lane is due.
    earliest: Duration,
    clock: Clock,
    cancelled: Pin<Box<WaitForCancellationFutureOwned>>,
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
        let (call, query, clock) = (Arc::new(call), Arc::new(query), Clock::default());
        let mut tally = Tally::new(positions.len(), &call.options, call.access);
        let lane = |(place, &position): (usize, &usize)| {
            let shard = &call.snapshot.shards[position];
            let admitted = match choose(shard, &call.options, call.access, Tried::default()) {
                Ok(_) if call.options.timeout.is_zero() => Err(call.timed_out()),
                chosen => chosen.map(|choice| (choice.index, choice.ticket)),
            };
            let admitted = admitted.map_err(|reason| tally.missed(place, reason.into()));
            Lane::new(&call, position, admitted.ok(), &query, clock.bell(place))
        };
        let lanes: Vec<_> = positions.iter().enumerate().map(lane).collect();
        let open: Vec<_> = (0..lanes.len()).filter(|at| tally.is_open(*at)).collect();
        let mut unstarted = open.into_iter();
        Self {
            runnable: unstarted
                .by_ref()
                .take(call.options.max_concurrency)
                .collect(),
            cancelled: Box::pin(call.engine.cancel.clone().cancelled_owned()),
            lost: tally.is_lost(),
            asleep: 0,
            earliest: Duration::MAX,
            lanes,
            call,
            positions,
            tally,
            unstarted,
            clock,
        }
    }

    /// Ends every lane that is still open as having given all that was needed.
    pub(super) fn satisfy(&mut self) {
        (0..self.lanes.len()).for_each(|place| self.end(place, None));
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
        let closed = self.tally.close(|place| &shards[self.positions[place]].id);
        self.call.end(closed.as_ref());
        closed.map_err(|error| error.within(name))
    }

    #[cold]
    fn end(&mut self, place: usize, miss: Option<Miss>) {
        let lane = &mut self.lanes[place];
        lane.due = None;
        if let Some(miss) = miss {
            self.tally.missed(place, lane.fail(miss, &self.call));
            self.lost = self.tally.is_lost();
        } else if let Some(reply) = lane.answer(&self.call) {
            self.tally.answered(place, reply);
        }
    }

    fn rouse(&mut self, place: usize) -> bool {
        let was_asleep = std::mem::take(&mut self.lanes[place].asleep);
        self.asleep -= usize::from(was_asleep);
        was_asleep
    }

    fn put_to_sleep(&mut self, place: usize) {
        let (lane, timeout) = (&mut self.lanes[place], self.call.options.timeout);
        let due = *lane
            .due
            .get_or_insert(self.clock.waited().saturating_add(timeout));
        self.earliest = self.earliest.min(due);
        lane.asleep = true;
        self.asleep += 1;
    }

    /// Times out a lane that is due, if there is one. Called when every wanted lane is asleep.
    fn expire(&mut self) -> Option<usize> {
        if self.earliest > self.clock.waited() {
            return None;
        }
        let dues = self.lanes.iter().enumerate();
        let first = dues
            .filter_map(|(place, lane)| Some((lane.due?, place)))
            .min();
        self.earliest = first.map_or(Duration::MAX, |(due, _)| due);
        let (_, place) = first.filter(|(due, _)| *due <= self.clock.waited())?;
        self.rouse(place);
        let miss = self.lanes[place].time_out(&self.call);
        self.end(place, Some(miss));
        Some(place)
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
        self.runnable.push_back(place);
    }

    #[inline]
    fn pull(&mut self, place: usize) -> Poll<Option<T>> {
        let lane = &mut self.lanes[place];
        match lane.poll() {
            Poll::Ready(Ok(Some(row))) => {
                (lane.rows, lane.due) = (lane.rows + 1, None);
                Poll::Ready(Some(row))
            }
            Poll::Ready(end) => {
                self.end(place, end.err());
                Poll::Ready(None)
            }
            Poll::Pending => {
                self.put_to_sleep(place);
                Poll::Pending
            }
        }
    }

    fn start_another(&mut self) {
        self.runnable.extend(self.unstarted.next());
    }

    #[inline]
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Option<(usize, Option<T>)>> {
        if self.lost {
            return Poll::Ready(None);
        }
        if self.clock.has_news() {
            for place in self.clock.resume() {
                if self.rouse(place) {
                    self.want(place);
                }
            }
        }
        while let Some(place) = self.runnable.pop_front() {
            if let Poll::Ready(row) = self.pull(place) {
                return Poll::Ready(Some((place, row)));
            }
        }
        if self.asleep > 0 {
            self.check_shutdown(cx);
        }
        if self.asleep == 0 || self.lost {
            return Poll::Ready(None);
        }
        if let Some(place) = self.expire() {
            return Poll::Ready(Some((place, None)));
        }
        self.clock.pause(self.earliest, cx);
        Poll::Pending
    }

    fn shard(&self, place: usize) -> &ShardId {
        &self.call.snapshot.shards[self.positions[place]].id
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
