//! A stream of results that owns its connection.

use std::{
    mem,
    pin::Pin,
    task::{Context, Poll, ready},
};

use futures::{FutureExt, Stream, StreamExt};
use sqlx::Error;
use sqlx_core::ext::async_stream::TryAsyncStream;

use super::{
    Driver, Held, Statement,
    claim::{Claim, Left},
    driver::Item,
};

/// sqlx never yields while rows keep coming, which would keep deadlines from firing.
const ROWS_PER_TURN: usize = 1024;
/// How many unwanted rows are read on the spot, if they have already arrived.
const SKIPPED_AT_ONCE: usize = 64;
/// Past this many unwanted rows, a new connection is cheaper than reading on.
const SKIPPED_AT_MOST: usize = 10_000;

pub(crate) struct Rows<D: Driver>(State<D>);

enum State<D: Driver> {
    /// Nothing is sent before the first poll.
    Unsent(Held<D>, Statement<D::Db>),
    /// With the state that dropping it now would leave.
    Sent(Claim<D>, Steps<D>, Left),
    Ended,
}

type Steps<D> = TryAsyncStream<'static, Step<D>>;

enum Step<D: Driver> {
    Item(Item<D::Db>),
    End(D::Session, Left, Option<Error>),
}

impl<D: Driver> Rows<D> {
    pub(crate) fn new(held: Held<D>, statement: Statement<D::Db>) -> Self {
        Self(State::Unsent(held, statement))
    }

    fn send(&mut self) {
        if let State::Unsent(held, statement) = mem::replace(&mut self.0, State::Ended) {
            let on_success = held.on_success(statement.may_begin());
            if let Some((claim, session)) = held.into_parts() {
                let steps = steps::<D>(session, statement, on_success);
                self.0 = State::Sent(claim, steps, Left::Running);
            }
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
        let error = loop {
            match items.next().await {
                Some(Ok(item)) => out.r#yield(Step::Item(item)).await,
                Some(Err(error)) => break Some(error),
                None => break None,
            }
            count = (count + 1) % ROWS_PER_TURN;
            if count == 0 {
                tokio::task::yield_now().await;
            }
        };
        drop(items);
        let left = on_success.after::<D>(error.as_ref());
        out.r#yield(Step::End(session, left, error)).await;
        Ok(())
    })
}

// Nothing here is pinned in place: the one future inside is boxed.
impl<D: Driver> Unpin for Rows<D> {}

impl<D: Driver> Stream for Rows<D> {
    type Item = Result<Item<D::Db>, Error>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        if matches!(self.0, State::Unsent(..)) {
            self.send();
        }
        let State::Sent(_, steps, if_dropped) = &mut self.0 else {
            return Poll::Ready(None);
        };
        let step = ready!(steps.poll_next_unpin(cx));
        if let Some(Ok(Step::Item(item))) = step {
            *if_dropped = Left::Unsettled;
            return Poll::Ready(Some(Ok(item)));
        }
        match (mem::replace(&mut self.0, State::Ended), step) {
            (State::Sent(claim, ..), Some(Ok(Step::End(session, left, error)))) => {
                claim.release(session, left);
                Poll::Ready(error.map(Err))
            }
            _ => Poll::Ready(None),
        }
    }
}

impl<D: Driver> Drop for Rows<D> {
    fn drop(&mut self) {
        let State::Sent(claim, mut steps, left) = mem::replace(&mut self.0, State::Ended) else {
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
async fn skip<D: Driver>(steps: &mut Steps<D>, limit: usize) -> Option<(D::Session, Left)> {
    for _ in 0..=limit {
        if let Step::End(session, left, _) = steps.next().await?.ok()? {
            return Some((session, left));
        }
    }
    None
}
