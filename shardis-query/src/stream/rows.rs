//! The stream that users hold.

use std::{
    fmt,
    pin::Pin,
    task::{Context, Poll, ready},
};

use futures::{Stream, StreamExt};
use shardis_core::Backend;
use tokio::task::coop;

use super::{Lanes, Order, supply::Supply};
use crate::{Answer, Coverage, Error};

/// How many rows may pass between looks at the shutdown signal and the task's budget.
const ROWS_PER_CHECK: u32 = 128;

/// An offset and a limit.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Window {
    pub(crate) skip: usize,
    pub(crate) take: usize,
}

impl Window {
    pub(crate) const WHOLE: Self = Self {
        skip: 0,
        take: usize::MAX,
    };

    pub(crate) fn cut<T>(self, mut rows: Vec<T>) -> Vec<T> {
        rows.drain(..self.skip.min(rows.len()));
        rows.truncate(self.take);
        rows
    }
}

/// Rows from many shards, from [`FanOut::stream`](crate::FanOut::stream) or
/// [`FanOut::stream_sorted_by`](crate::FanOut::stream_sorted_by).
///
/// It ends without an error only if its availability was met. After an error it ends.
///
/// # Cancellation
/// Dropping it stops the work on the servers. Dropping the future of one `next` loses no row.
#[must_use = "streams do nothing unless polled"]
pub struct RowStream<'a, T> {
    source: Option<Box<dyn Source<T> + Send + 'a>>,
    /// The final coverage, once there is no source.
    coverage: Coverage,
    /// The last item, if it is still to be given.
    error: Option<Error>,
    max_rows: usize,
}

/// A running stream, without the types of its store and closures.
trait Source<T> {
    /// The next row, and whether the stream ends with it.
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<(Option<T>, bool)>;
    fn coverage(&self) -> Coverage;
    fn close(self: Box<Self>, error: Option<Error>) -> Result<Coverage, Error>;
}

impl<'a, T: Send + 'a> RowStream<'a, T> {
    pub(crate) fn new<B, S>(
        lanes: Result<Lanes<'a, B, S, T>, Error>,
        order: impl Order<T> + Send + 'a,
        window: Window,
    ) -> Self
    where
        B: Backend,
        S: Stream<Item = Result<T, B::Error>> + Send + 'a,
    {
        let mut stream = Self {
            source: None,
            coverage: Coverage::default(),
            error: None,
            max_rows: usize::MAX,
        };
        match lanes {
            Ok(lanes) => {
                stream.max_rows = lanes.call.options.max_rows;
                stream.source = Some(Box::new(Running {
                    lanes,
                    order,
                    window,
                    unchecked: 0,
                }));
            }
            Err(error) => stream.error = Some(error),
        }
        stream
    }
}

impl<T> RowStream<'_, T> {
    /// What has become of each shard. It is final once the stream has ended or given its error;
    /// until then, shards with rows to come are [`Pending`](crate::GapReason::Pending).
    pub fn coverage(&self) -> Coverage {
        match &self.source {
            Some(source) => source.coverage(),
            None => self.coverage.clone(),
        }
    }

    /// Collects the rows that are left, up to the query's `max_rows`. Those that a shard gave
    /// before it was cut off are among them.
    ///
    /// # Cancellation
    /// As dropping the stream.
    pub async fn into_answer(mut self) -> Result<Answer<Vec<T>>, Error> {
        let mut rows = Vec::new();
        while let Some(row) = self.next().await.transpose()? {
            if rows.len() == self.max_rows {
                let error = || Error::too_many_rows(rows.len());
                self.close(Some(error()));
                return Err(self
                    .error
                    .unwrap_or_else(|| error().covering(self.coverage)));
            }
            rows.push(row);
        }
        Ok(Answer::new(rows, self.coverage))
    }

    #[cold]
    fn close(&mut self, error: Option<Error>) {
        match self.source.take().map(|source| source.close(error)) {
            Some(Ok(coverage)) => self.coverage = coverage,
            Some(Err(error)) => {
                self.coverage = error.coverage().cloned().unwrap_or_default();
                self.error = Some(error);
            }
            None => {}
        }
    }
}

impl<T> Stream for RowStream<'_, T> {
    type Item = Result<T, Error>;

    #[inline]
    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        if let Some(source) = &mut self.source {
            let (row, ends) = ready!(source.poll(cx));
            // At once, not at the next poll: one who has all their rows may never make it.
            if ends {
                self.close(None);
            }
            if let Some(row) = row {
                return Poll::Ready(Some(Ok(row)));
            }
        }
        Poll::Ready(self.error.take().map(Err))
    }
}

impl<T> fmt::Debug for RowStream<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("RowStream").field(&self.coverage()).finish()
    }
}

struct Running<'a, B, S, T, O> {
    lanes: Lanes<'a, B, S, T>,
    order: O,
    window: Window,
    unchecked: u32,
}

impl<'a, B, S, T, O> Source<T> for Running<'a, B, S, T, O>
where
    B: Backend,
    S: Stream<Item = Result<T, B::Error>> + Send + 'a,
    T: Send + 'a,
    O: Order<T>,
{
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<(Option<T>, bool)> {
        let mut row = None;
        while self.window.take > 0 {
            if self.unchecked == 0 {
                ready!(coop::poll_proceed(cx)).made_progress();
                self.lanes.start();
                self.lanes.check_shutdown(cx);
                self.unchecked = ROWS_PER_CHECK;
            }
            self.unchecked -= 1;
            let last = self.window == Window { skip: 0, take: 1 };
            let Some(next) = ready!(self.order.poll(&mut self.lanes, last, cx)) else {
                return Poll::Ready((None, true));
            };
            if self.window.skip > 0 {
                self.window.skip -= 1;
            } else if last {
                (row, self.window.take) = (Some(next), 0);
            } else {
                self.window.take -= usize::from(self.window.take != usize::MAX);
                return Poll::Ready((Some(next), false));
            }
        }
        // A limit of zero has not started them.
        self.lanes.start();
        if !self.lanes.is_lost() {
            self.lanes.satisfy();
        }
        Poll::Ready((row, true))
    }

    fn coverage(&self) -> Coverage {
        self.lanes.coverage()
    }

    fn close(mut self: Box<Self>, error: Option<Error>) -> Result<Coverage, Error> {
        if let Some(error) = error {
            self.lanes.abort(error);
        }
        self.lanes.close()
    }
}
