//! A stream of results that owns its connection.

use std::{
    future::poll_fn,
    mem,
    pin::Pin,
    task::{Context, Poll, ready},
    vec,
};

use futures::{FutureExt, Stream, StreamExt, stream::BoxStream};
use sqlx::Error;
use sqlx_core::ext::async_stream::TryAsyncStream;

use super::{
    Driver, Held, Statement,
    claim::{Claim, Left},
    driver::Item,
};

/// sqlx never yields while rows keep coming, which would keep deadlines from firing.
pub(super) const ROWS_PER_TURN: usize = 1024;
/// Rows that have already arrived are handed over together, as each handover takes two locks. A
/// short result takes one, which frees its connection too.
const ROWS_PER_BATCH: usize = 32;
/// How many unwanted rows are read on the spot, if they have already arrived.
const SKIPPED_AT_ONCE: usize = 64;
/// Past this many unwanted rows, a new connection is cheaper than reading on.
const SKIPPED_AT_MOST: usize = 10_000;

/// The items of a result that `pick` keeps. sqlx's typed `fetch_all` collects one of these.
pub(crate) struct Rows<D: Driver, F> {
    batch: vec::IntoIter<Item<D::Db>>,
    state: State<D>,
    pick: F,
}

enum State<D: Driver> {
    /// Nothing is sent before the first poll.
    Unsent(Held<D>, Statement<D::Db>),
    /// With the state that dropping it now would leave.
    Sent(Claim<D>, Steps<D>, Left),
    /// With the error that follows the last batch.
    Ended(Option<Error>),
}

type Steps<D> = TryAsyncStream<'static, Step<D>>;

struct Step<D: Driver> {
    batch: Vec<Item<D::Db>>,
    end: Option<End<D>>,
}

struct End<D: Driver> {
    session: D::Session,
    left: Left,
    error: Option<Error>,
}

impl<D: Driver, F> Rows<D, F> {
    pub(crate) fn new<T>(held: Held<D>, statement: Statement<D::Db>, pick: F) -> Self
    where
        F: Fn(Item<D::Db>) -> Option<T>,
    {
        Self {
            batch: Vec::new().into_iter(),
            state: State::Unsent(held, statement),
            pick,
        }
    }

    fn take_state(&mut self) -> State<D> {
        mem::replace(&mut self.state, State::Ended(None))
    }

    fn send(&mut self) {
        if let State::Unsent(held, statement) = self.take_state() {
            let (claim, session, on_success) = held.spend_on(&statement);
            let steps = steps::<D>(session, statement, on_success);
            self.state = State::Sent(claim, steps, Left::Running);
        }
    }

    fn accept(&mut self, step: Step<D>) {
        self.batch = step.batch.into_iter();
        if let Some(end) = step.end
            && let State::Sent(claim, ..) = self.take_state()
        {
            claim.release(end.session, end.left);
            self.state = State::Ended(end.error);
        }
    }
}

fn steps<D: Driver>(
    mut session: D::Session,
    statement: Statement<D::Db>,
    on_success: Left,
) -> Steps<D> {
    TryAsyncStream::new(move |out| async move {
        let mut items = D::fetch_many(&mut session, statement);
        let mut count = 0;
        let (batch, error) = loop {
            let mut batch = Vec::with_capacity(ROWS_PER_BATCH);
            if let Some(result) = poll_fn(|cx| fill(&mut batch, &mut items, cx)).await {
                break (batch, result.err());
            }
            count += batch.len();
            out.r#yield(Step { batch, end: None }).await;
            if count >= ROWS_PER_TURN {
                count = 0;
                tokio::task::yield_now().await;
            }
        };
        drop(items);
        let left = on_success.after::<D>(error.as_ref());
        let end = Some(End {
            session,
            left,
            error,
        });
        out.r#yield(Step { batch, end }).await;
        Ok(())
    })
}

/// Waits for one item, and adds those that need no more waiting. Gives the statement's outcome if
/// it has ended.
fn fill<T>(
    batch: &mut Vec<T>,
    items: &mut BoxStream<'_, Result<T, Error>>,
    cx: &mut Context<'_>,
) -> Poll<Option<Result<(), Error>>> {
    while batch.len() < ROWS_PER_BATCH {
        match items.poll_next_unpin(cx) {
            Poll::Ready(Some(Ok(item))) => batch.push(item),
            Poll::Ready(Some(Err(error))) => return Poll::Ready(Some(Err(error))),
            Poll::Ready(None) => return Poll::Ready(Some(Ok(()))),
            Poll::Pending if batch.is_empty() => return Poll::Pending,
            Poll::Pending => break,
        }
    }
    Poll::Ready(None)
}

// Nothing here is pinned in place: the one future inside is boxed.
impl<D: Driver, F> Unpin for Rows<D, F> {}

impl<D: Driver, T, F: Fn(Item<D::Db>) -> Option<T>> Stream for Rows<D, F> {
    type Item = Result<T, Error>;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let this = self.get_mut();
        loop {
            if let Some(picked) = this.batch.find_map(&this.pick) {
                return Poll::Ready(Some(Ok(picked)));
            }
            match &mut this.state {
                State::Unsent(..) => this.send(),
                State::Sent(_, steps, if_dropped) => match ready!(steps.poll_next_unpin(cx)) {
                    Some(Ok(step)) => {
                        *if_dropped = Left::Unsettled;
                        this.accept(step);
                    }
                    other => this.state = State::Ended(other.and_then(Result::err)),
                },
                State::Ended(error) => return Poll::Ready(error.take().map(Err)),
            }
        }
    }
}

impl<D: Driver, F> Drop for Rows<D, F> {
    fn drop(&mut self) {
        let State::Sent(claim, mut steps, left) = self.take_state() else {
            return;
        };
        // The panic may be this stream's own, and then it cannot be polled again.
        if std::thread::panicking() {
            return;
        }
        // A consumer that stops at its last row leaves only an end that has already arrived.
        if left == Left::Unsettled
            && let Some(Some((session, left))) = skip(&mut steps, SKIPPED_AT_ONCE).now_or_never()
        {
            return claim.release(session, left);
        }
        claim.reclaim(left, async move { skip(&mut steps, SKIPPED_AT_MOST).await });
    }
}

/// Reads to the end, unless more than `limit` items come first.
async fn skip<D: Driver>(steps: &mut Steps<D>, mut limit: usize) -> Option<(D::Session, Left)> {
    loop {
        let step = steps.next().await?.ok()?;
        if let Some(end) = step.end {
            return Some((end.session, end.left));
        }
        limit = limit.checked_sub(step.batch.len())?;
    }
}
