//! One shard's part of a stream.

use std::{
    collections::VecDeque,
    mem,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, Waker, ready},
    time::Duration,
};

use futures::{FutureExt, Stream, StreamExt, future::BoxFuture};
use shardis_core::{Backend, NodeId, time::after};
use tokio::time::Instant;

use crate::{
    GapReason, Reply,
    exec::{
        Attempt, Call, Leg, Miss, Outcome, Phase, Progress, Reading, Stop, Tried, Work, choose,
    },
    topology::Node,
};

/// The shard's first row, if it has any, and the rest.
type Opened<S, T> = (Option<T>, Pin<Box<S>>);
type Opening<'a, B, S, T> = BoxFuture<'a, Outcome<Opened<S, T>, B>>;

/// Makes the opening of the shard at a position.
pub(super) type Opener<'a, B, S, T> =
    Box<dyn Fn(usize, Arc<Progress>) -> Opening<'a, B, S, T> + Send + 'a>;

enum State<'a, B, S, T> {
    /// It has chosen no node, and holds nothing.
    Closed,
    /// A read like any other, with its retries and failover, up to the first row.
    Opening(Opening<'a, B, S, T>),
    Live(Pin<Box<S>>, Attempt<B>),
    /// It is being found out whose fault an error was.
    Failing(BoxFuture<'a, Miss>),
    /// The shard has no more rows. That counts once those in `ahead` have been taken.
    Over(Result<Reply, Miss>),
    Counted,
}

pub(super) struct Lane<'a, B, S, T> {
    state: State<'a, B, S, T>,
    pub(super) position: usize,
    pub(super) progress: Arc<Progress>,
    /// The node that it reads, or would.
    pub(super) node: NodeId,
    bell: Waker,
    /// Rows that were read before they were wanted.
    pub(super) ahead: VecDeque<T>,
    /// How many rows have been taken.
    pub(super) rows: u64,
    /// What the stream's clock will read when the present wait for a row has lasted too long.
    pub(super) due: Option<Duration>,
    /// The order is waiting for its next row.
    pub(super) wanted: bool,
    /// It has nothing until its bell rings.
    pub(super) asleep: bool,
    /// It is on the list of those that can read ahead.
    pub(super) listed: bool,
}

pub(super) fn opener<'a, B, F, S, T>(call: Arc<Call<B>>, query: F) -> Opener<'a, B, S, T>
where
    B: Backend,
    F: Fn(B::Lease) -> S + Send + Sync + 'a,
    S: Stream<Item = Result<T, B::Error>> + Send + 'a,
    T: Send + 'a,
{
    let query = Arc::new(query);
    Box::new(move |position, progress| {
        let (call, query) = (call.clone(), query.clone());
        Box::pin(async move {
            let leg = Leg {
                call: &call,
                shard: &call.snapshot.shards[position],
                progress: &progress,
            };
            let read = Reading(|lease| first_row(Box::pin(query(lease))));
            read.run(leg, choose(leg, Tried::default())?).await
        })
    })
}

impl<'a, B, S, T> Lane<'a, B, S, T>
where
    B: Backend,
    S: Stream<Item = Result<T, B::Error>> + Send + 'a,
    T: Send + 'a,
{
    pub(super) fn new(call: &Call<B>, position: usize, bell: Waker) -> Self {
        Self {
            state: State::Closed,
            position,
            progress: Arc::default(),
            node: call.snapshot.shards[position].nodes[0].health.id().clone(),
            bell,
            ahead: VecDeque::new(),
            rows: 0,
            due: None,
            wanted: false,
            asleep: false,
            listed: false,
        }
    }

    pub(super) fn open(&mut self, opener: &Opener<'a, B, S, T>) {
        self.state = State::Opening(opener(self.position, self.progress.clone()));
    }

    /// Gives up its slot and its rows, to be opened again.
    pub(super) fn close(&mut self) {
        self.state = State::Closed;
        self.ahead.clear();
        (self.rows, self.due) = (0, None);
    }

    pub(super) fn is_queued(&self) -> bool {
        matches!(self.state, State::Opening(_)) && self.progress.is_in(Phase::Queued)
    }

    /// The node whose rows it is reading.
    pub(super) fn source(&self) -> Option<&Node<B>> {
        match &self.state {
            State::Live(_, attempt) => Some(attempt.node()),
            _ => None,
        }
    }

    /// The shard's next row, or `None` if it has no more. `waited` is the stream's clock.
    #[inline]
    pub(super) fn read(&mut self, call: &Call<B>, waited: Duration) -> Poll<Option<T>> {
        let row = match &mut self.state {
            State::Live(rows, _) => {
                let cx = &mut Context::from_waker(&self.bell);
                match ready!(rows.as_mut().poll_next(cx)) {
                    Some(Ok(row)) => Some(row),
                    end => ready!(self.stop(end.and_then(Result::err), call)),
                }
            }
            _ => ready!(self.read_otherwise(call, waited)),
        };
        self.due = None;
        Poll::Ready(row)
    }

    #[cold]
    fn read_otherwise(&mut self, call: &Call<B>, waited: Duration) -> Poll<Option<T>> {
        if matches!(self.state, State::Opening(_)) {
            let left = self.due.map(|due| due.saturating_sub(waited));
            self.allow(left.unwrap_or(call.options.timeout), call);
        }
        let cx = &mut Context::from_waker(&self.bell);
        match &mut self.state {
            State::Opening(opening) => match ready!(opening.poll_unpin(cx)) {
                Ok(((first, rest), attempt)) => {
                    self.node = attempt.node().health.id().clone();
                    self.state = State::Live(rest, attempt.streaming());
                    return first
                        .map_or_else(|| self.stop(None, call), |row| Poll::Ready(Some(row)));
                }
                Err(miss) => self.state = State::Over(Err(miss)),
            },
            State::Failing(miss) => self.state = State::Over(Err(ready!(miss.poll_unpin(cx)))),
            _ => {}
        }
        Poll::Ready(None)
    }

    /// Sets the deadline that its opening goes by.
    pub(super) fn allow(&self, left: Duration, call: &Call<B>) {
        self.progress
            .extend(after(Instant::now(), left) - call.deadline);
    }

    /// Frees the node of a live lane, whose rows have ended or failed.
    #[cold]
    fn stop(&mut self, error: Option<B::Error>, call: &Call<B>) -> Poll<Option<T>> {
        if let State::Live(rows, mut attempt) = mem::replace(&mut self.state, State::Counted) {
            drop(rows);
            self.state = match error {
                None => State::Over(Ok(attempt.replied(call.started))),
                Some(error) => State::Failing(Box::pin(async move {
                    let fault = attempt.blame(&error).await;
                    attempt.failed(fault, error)
                })),
            };
        }
        self.read_otherwise(call, Duration::ZERO)
    }

    /// Ends a lane whose wait has lasted too long.
    pub(super) fn time_out(&mut self, call: &Call<B>) {
        if let State::Live(_, attempt) = &mut self.state {
            attempt.timed_out(call.options.timeout, call.options.timeout);
        }
        self.allow(Duration::ZERO, call);
        let miss = call.cut_short(&self.progress, Stop::Deadline).into();
        (self.state, self.due) = (State::Over(Err(miss)), None);
    }

    /// What became of a shard that has no more rows, unless that has been counted.
    pub(super) fn outcome(&mut self, call: &Call<B>) -> Option<Result<Reply, Miss>> {
        let State::Over(outcome) = mem::replace(&mut self.state, State::Counted) else {
            return None;
        };
        Some(outcome.map_err(|mut miss| {
            if self.rows > 0 && !miss.is_fatal(call.access) {
                let cause = match miss.reason {
                    GapReason::Failed { cause, .. } | GapReason::Overloaded { cause } => cause,
                    other => other.to_string(),
                };
                let rows = self.rows;
                miss.reason = GapReason::CutOff { rows, cause };
            }
            miss
        }))
    }

    /// Ends the lane as having given all that was needed of it, whatever came after that.
    pub(super) fn satisfy(&mut self, call: &Call<B>) -> Reply {
        let needed = match mem::replace(&mut self.state, State::Counted) {
            State::Live(rows, mut attempt) => {
                drop(rows);
                return attempt.replied(call.started);
            }
            State::Over(Ok(reply)) => return reply,
            _ => self.rows > 0,
        };
        Reply {
            node: self.node.clone(),
            elapsed: call.started.elapsed(),
            needed,
        }
    }
}

async fn first_row<S, T, E>(mut rows: Pin<Box<S>>) -> Result<Opened<S, T>, E>
where
    S: Stream<Item = Result<T, E>>,
{
    Ok((rows.next().await.transpose()?, rows))
}
