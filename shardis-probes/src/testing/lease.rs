//! The calls that a fake node takes.

use std::{
    fmt,
    pin::Pin,
    sync::{Arc, atomic::Ordering},
    task::{Context, Poll, ready},
};

use futures::{FutureExt, Stream, future::BoxFuture};
use shardis_core::{Fault, time::after};
use tokio::time::{Instant, sleep_until};

use super::{Step, shared::Shared, step::Action};

/// The error of a [`Fake`](super::Fake) node.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct FakeError {
    fault: Fault,
    message: &'static str,
}

impl FakeError {
    pub(super) const REFUSED: Self = Self {
        fault: Fault::Node,
        message: "connection refused",
    };

    /// An error of this class, with a message typical of it.
    pub const fn new(fault: Fault) -> Self {
        let message = match fault {
            Fault::Node => "connection reset",
            Fault::Config => "authentication failed",
            Fault::Overloaded => "too many connections",
            Fault::WrongRole => "the node is read-only",
            Fault::Transient => "deadlock detected",
            _ => "syntax error",
        };
        Self { fault, message }
    }

    /// Its class.
    pub const fn fault(&self) -> Fault {
        self.fault
    }
}

impl fmt::Display for FakeError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.message)
    }
}

impl std::error::Error for FakeError {}

/// Waits, hangs or fails as the step says.
pub(super) async fn play(step: Step) -> Result<(), FakeError> {
    if !step.delay.is_zero() {
        Box::pin(sleep_until(after(Instant::now(), step.delay))).await;
    }
    match step.action {
        Action::Answer => Ok(()),
        Action::Hang => std::future::pending().await,
        Action::Fail(fault) => Err(FakeError::new(fault)),
        Action::Refuse => Err(FakeError::REFUSED),
    }
}

/// One call on a [`Fake`](super::Fake) node.
pub struct Lease<T> {
    node: Arc<Shared<T>>,
    step: Step,
}

impl<T: Clone + Send + Sync + 'static> Lease<T> {
    pub(super) fn new(node: Arc<Shared<T>>, step: Step) -> Self {
        node.in_flight.fetch_add(1, Ordering::Relaxed);
        Self { node, step }
    }

    /// All of the node's rows.
    ///
    /// # Cancellation
    /// It can be dropped at any time.
    pub async fn fetch_all(self) -> Result<Vec<T>, FakeError> {
        self.query(<[T]>::to_vec).await
    }

    /// Whatever `select` makes of the node's rows.
    ///
    /// # Cancellation
    /// It can be dropped at any time.
    pub async fn query<R>(self, select: impl FnOnce(&[T]) -> R) -> Result<R, FakeError> {
        play(self.step).await?;
        Ok(select(&self.node.rows()))
    }

    /// Adds rows.
    ///
    /// # Cancellation
    /// They have been added only if the step has [`after_rows`](Step::after_rows).
    pub async fn insert(self, rows: impl IntoIterator<Item = T>) -> Result<(), FakeError> {
        let applied_first = self.step.rows_first > 0;
        if !applied_first {
            play(self.step).await?;
        }
        Arc::make_mut(&mut self.node.state.lock().rows).extend(rows);
        if applied_first {
            play(self.step).await?;
        }
        Ok(())
    }

    /// The node's rows as a stream.
    ///
    /// # Cancellation
    /// It can be dropped at any time.
    pub fn fetch(self) -> impl Stream<Item = Result<T, FakeError>> + Send + Unpin + use<T> {
        let rows = self.node.rows();
        Rows {
            step_at: self.step.rows_first.min(rows.len()),
            step: Some(play(self.step).boxed()),
            rows,
            next: 0,
            _lease: self,
        }
    }
}

impl<T> Drop for Lease<T> {
    fn drop(&mut self) {
        self.node.in_flight.fetch_sub(1, Ordering::Relaxed);
    }
}

impl<T> fmt::Debug for Lease<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Lease").field(&self.step).finish()
    }
}

struct Rows<T> {
    rows: Arc<Vec<T>>,
    next: usize,
    step_at: usize,
    step: Option<BoxFuture<'static, Result<(), FakeError>>>,
    _lease: Lease<T>,
}

impl<T: Clone> Stream for Rows<T> {
    type Item = Result<T, FakeError>;

    #[inline]
    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let this = self.get_mut();
        if this.next == this.step_at
            && let Some(step) = &mut this.step
        {
            let played = ready!(step.poll_unpin(cx));
            this.step = None;
            if let Err(error) = played {
                this.next = this.rows.len();
                return Poll::Ready(Some(Err(error)));
            }
        }
        let row = this.rows.get(this.next).cloned();
        this.next += usize::from(row.is_some());
        Poll::Ready(row.map(Ok))
    }
}
