//! One shard's part of a stream.

use std::{
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, Waker, ready},
    time::Duration,
};

use futures::{FutureExt, Stream, StreamExt, future::BoxFuture};
use shardis_core::{Backend, NodeId, Ticket};

use crate::{
    GapReason, Reply,
    exec::{Attempt, Call, Choice, Leg, Miss, Outcome, Progress, Reading, Stop, Work},
};

/// The shard's first row, if it has any, and the rest.
type Opened<S, T> = (Option<T>, Pin<Box<S>>);

enum State<'a, B, S, T> {
    /// A read like any other, with its retries and failover, up to the first row.
    Opening(BoxFuture<'a, Outcome<Opened<S, T>, B>>, NodeId),
    Live(Pin<Box<S>>, Attempt<B>),
    Ended,
}

pub(super) struct Lane<'a, B, S, T> {
    state: State<'a, B, S, T>,
    progress: Arc<Progress>,
    bell: Waker,
    pub(super) rows: u64,
    /// What the stream's clock will read when the present wait for a row has lasted too long.
    pub(super) due: Option<Duration>,
    /// It is wanted, and has nothing until its bell rings.
    pub(super) asleep: bool,
}

impl<'a, B, S, T> Lane<'a, B, S, T>
where
    B: Backend,
    S: Stream<Item = Result<T, B::Error>> + Send + 'a,
    T: Send + 'a,
{
    /// A lane that starts on the admitted node when it is first polled; or, with none, has ended.
    pub(super) fn new<F>(
        call: &Arc<Call<B>>,
        position: usize,
        admitted: Option<(usize, Ticket)>,
        query: &Arc<F>,
        bell: Waker,
    ) -> Self
    where
        F: Fn(B::Lease) -> S + Send + Sync + 'a,
    {
        let progress = Arc::new(Progress::default());
        let state = admitted.map_or(State::Ended, |(index, ticket)| {
            let node = call.snapshot.shards[position].nodes[index]
                .health
                .id()
                .clone();
            let (call, query, progress) = (call.clone(), query.clone(), progress.clone());
            let opening = async move {
                progress.start_own_time();
                let shard = &call.snapshot.shards[position];
                let choice = Choice {
                    node: &shard.nodes[index],
                    index,
                    ticket,
                };
                let leg = Leg {
                    call: &call,
                    shard,
                    progress: &progress,
                };
                Reading(|lease| first_row(Box::pin(query(lease))))
                    .run(leg, choice)
                    .await
            };
            State::Opening(opening.boxed(), node)
        });
        Self {
            state,
            progress,
            bell,
            rows: 0,
            due: None,
            asleep: false,
        }
    }

    /// The next row, `None` at the end, or why the shard is missing.
    #[inline]
    pub(super) fn poll(&mut self) -> Poll<Result<Option<T>, Miss>> {
        let State::Live(rows, attempt) = &mut self.state else {
            return self.open();
        };
        let row = ready!(
            rows.as_mut()
                .poll_next(&mut Context::from_waker(&self.bell))
        );
        Poll::Ready(
            row.transpose()
                .map_err(|error| attempt.failed(attempt.diagnose(&error), error)),
        )
    }

    /// Polls a lane that is not live.
    #[cold]
    fn open(&mut self) -> Poll<Result<Option<T>, Miss>> {
        let State::Opening(opening, _) = &mut self.state else {
            return Poll::Ready(Ok(None));
        };
        let ((first, rest), attempt) =
            ready!(opening.poll_unpin(&mut Context::from_waker(&self.bell)))?;
        self.state = State::Live(rest, attempt.streaming());
        Poll::Ready(Ok(first))
    }

    /// Ends the lane as having given all that was needed of it.
    pub(super) fn answer(&mut self, call: &Call<B>) -> Option<Reply> {
        match std::mem::replace(&mut self.state, State::Ended) {
            State::Live(rows, mut attempt) => {
                drop(rows);
                Some(attempt.replied(call.started))
            }
            State::Opening(_, node) => Some(Reply {
                node,
                elapsed: call.started.elapsed(),
                needed: false,
            }),
            State::Ended => None,
        }
    }

    /// Says that the lane's wait has lasted too long.
    pub(super) fn time_out(&mut self, call: &Call<B>) -> Miss {
        if let State::Live(_, attempt) = &mut self.state {
            attempt.timed_out();
        }
        call.cut_short(&self.progress, Stop::Deadline).into()
    }

    /// Ends the lane, and adds to the miss how many rows came before it.
    pub(super) fn fail(&mut self, mut miss: Miss, call: &Call<B>) -> Miss {
        self.state = State::Ended;
        if self.rows > 0 && !miss.is_fatal(call.access) {
            let cause = match miss.reason {
                GapReason::Failed { cause, .. } | GapReason::Overloaded { cause } => cause,
                other => other.to_string(),
            };
            let rows = self.rows;
            miss.reason = GapReason::CutOff { rows, cause };
        }
        miss
    }
}

async fn first_row<S, T, E>(mut rows: Pin<Box<S>>) -> Result<Opened<S, T>, E>
where
    S: Stream<Item = Result<T, E>>,
{
    Ok((rows.next().await.transpose()?, rows))
}
