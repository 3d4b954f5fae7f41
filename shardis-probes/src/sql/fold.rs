//! Reading a whole result into one value, with no stream of ours in between.

use std::{future::poll_fn, task::Poll};

use futures::{FutureExt, StreamExt, future::BoxFuture};
use sqlx::Error;

use super::{
    Driver, Held, Item, Statement,
    claim::{Claim, Left},
    rows::ROWS_PER_TURN,
};

type Reading<D, T> = BoxFuture<'static, (<D as Driver>::Session, Left, Result<T, Error>)>;

/// A statement under way. Dropping it leaves the statement to the pool's clean-up.
struct Running<D: Driver, T: 'static>(Option<(Claim<D>, Reading<D, T>)>);

/// Runs `statement` to its end, and passes each item to `add`.
pub(crate) async fn fold<D: Driver, T: Default + Send + 'static>(
    held: Held<D>,
    statement: Statement<D::Db>,
    add: impl Fn(&mut T, Item<D::Db>) + Send + 'static,
) -> Result<T, Error> {
    let (claim, mut session, on_success) = held.spend_on(&statement);
    let reading = async move {
        let mut items = D::fetch_many(&mut session, statement);
        let (mut value, mut count) = (T::default(), 0);
        let result = loop {
            match items.next().await {
                Some(Ok(item)) => add(&mut value, item),
                Some(Err(error)) => break Err(error),
                None => break Ok(value),
            }
            count = (count + 1) % ROWS_PER_TURN;
            if count == 0 {
                tokio::task::yield_now().await;
            }
        };
        drop(items);
        let left = on_success.after::<D>(result.as_ref().err());
        (session, left, result)
    };
    let mut running = Running::<D, T>(Some((claim, Box::pin(reading))));
    poll_fn(|cx| {
        // Taken out while it is polled, so that one that panics is never polled again.
        let Some((claim, mut reading)) = running.0.take() else {
            return Poll::Pending;
        };
        let Poll::Ready((session, left, result)) = reading.poll_unpin(cx) else {
            running.0 = Some((claim, reading));
            return Poll::Pending;
        };
        claim.release(session, left);
        Poll::Ready(result)
    })
    .await
}

impl<D: Driver, T> Drop for Running<D, T> {
    fn drop(&mut self) {
        if let Some((claim, reading)) = self.0.take() {
            claim.reclaim(
                Left::Running,
                reading.map(|(session, left, _)| Some((session, left))),
            );
        }
    }
}
