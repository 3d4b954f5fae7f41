//! A query on many shards.

use std::{fmt, sync::Arc};

use shardis_core::{Backend, ShardId};

use super::Targets;
use crate::{
    Answer, Error,
    exec::{Access, Call, Engine, Reading, Writing, fan_out},
    options::{Overrides, setters},
    stream::Window,
};

/// The same query on many shards at once, from [`Cluster::all`](crate::Cluster::all) or
/// [`Cluster::shards`](crate::Cluster::shards).
#[must_use = "a query does nothing until it is read or written"]
pub struct FanOut<'c, B> {
    pub(super) engine: &'c Arc<Engine<B>>,
    pub(super) targets: Targets,
    pub(super) overrides: Overrides,
    pub(super) window: Window,
}

// For the reason, see `KeyQuery`.
#[expect(clippy::manual_async_fn)]
impl<'c, B: Backend> FanOut<'c, B> {
    pub(crate) fn new(engine: &'c Arc<Engine<B>>, targets: Targets) -> Self {
        Self {
            engine,
            targets,
            overrides: Overrides::default(),
            window: Window::WHOLE,
        }
    }

    setters!(many);

    /// Skips this many rows of the merged result, in a stream or in [`rows`](Self::rows). Each
    /// shard's own query must then return up to offset + limit rows, and skip none.
    pub fn offset(mut self, rows: usize) -> Self {
        self.window.skip = rows;
        self
    }

    /// Ends the merged result after this many rows, in a stream or in [`rows`](Self::rows).
    pub fn limit(mut self, rows: usize) -> Self {
        self.window.take = rows;
        self
    }

    /// Begins a call that an offset or limit would mean nothing to.
    pub(super) fn begin_whole(&self, access: Access) -> Result<Call<B>, Error> {
        if self.window != Window::WHOLE {
            return Err(self
                .engine
                .invalid("offset and limit apply only to rows and to streams"));
        }
        Call::begin(self.engine, &self.overrides, access)
    }

    /// One value from each shard that answers, in declared order. `query` must change nothing: it
    /// may be run again, or on a replica.
    ///
    /// At the deadline it returns what it has, if the availability allows. Once that can no longer
    /// be met it fails, and cancels the other shards.
    ///
    /// ```no_run
    /// # use {std::future::Ready, shardis_query as shardis};
    /// # async fn example<B: shardis_core::Backend>(
    /// #     cluster: shardis::Cluster<B>,
    /// #     count_orders: fn(B::Lease) -> Ready<Result<i64, B::Error>>,
    /// # ) -> Result<(), shardis::Error> {
    /// let counts = cluster.all().read(|db| count_orders(db)).await?;
    /// for (shard, count) in counts.value() {
    ///     println!("{shard}: {count}");
    /// }
    /// # Ok(()) }
    /// ```
    ///
    /// # Cancellation
    /// The connections are freed and the work stops on the servers. Health is not affected.
    pub fn read<T, F, Fut>(
        self,
        query: F,
    ) -> impl Future<Output = Result<Answer<Vec<(ShardId, T)>>, Error>> + Send
    where
        F: Fn(B::Lease) -> Fut + Send + Sync,
        Fut: Future<Output = Result<T, B::Error>> + Send,
        T: Send,
    {
        async move {
            let call = self.begin_whole(Access::Read)?;
            let positions = self.targets.positions(&call)?.into_iter();
            let work = positions.map(|at| (at, Reading(&query)));
            fan_out(&call, work, |_| 0).await.map(Answer::by_shard)
        }
    }

    /// As [`read`](Self::read), with the shards' rows joined into one list in declared order. It
    /// does not sort: for a top-N, use [`stream_sorted_by`](Self::stream_sorted_by).
    ///
    /// ```no_run
    /// # use {std::future::Ready, shardis_query as shardis};
    /// # async fn example<B: shardis_core::Backend>(
    /// #     cluster: shardis::Cluster<B>,
    /// #     unpaid_orders: fn(B::Lease) -> Ready<Result<Vec<String>, B::Error>>,
    /// # ) -> Result<(), shardis::Error> {
    /// let (orders, coverage) = cluster.all().rows(|db| unpaid_orders(db)).await?.into_parts();
    /// # Ok(()) }
    /// ```
    ///
    /// # Cancellation
    /// As for `read`.
    pub fn rows<T, F, Fut>(
        self,
        query: F,
    ) -> impl Future<Output = Result<Answer<Vec<T>>, Error>> + Send
    where
        F: Fn(B::Lease) -> Fut + Send + Sync,
        Fut: Future<Output = Result<Vec<T>, B::Error>> + Send,
        T: Send,
    {
        async move {
            let call = Call::begin(self.engine, &self.overrides, Access::Read)?;
            let positions = self.targets.positions(&call)?.into_iter();
            let work = positions.map(|at| (at, Reading(&query)));
            let answer = fan_out(&call, work, Vec::len).await?;
            Ok(answer.concat().map(|rows| self.window.cut(rows)))
        }
    }

    /// Runs `query` at most once on each shard's primary. It is not atomic: no shard is cancelled
    /// or undone because another failed, and the coverage, on the error too, has each outcome.
    ///
    /// ```no_run
    /// # use {std::future::Ready, shardis_query as shardis};
    /// # async fn example<B: shardis_core::Backend>(
    /// #     cluster: shardis::Cluster<B>,
    /// #     delete_expired: fn(B::Lease) -> Ready<Result<u64, B::Error>>,
    /// # ) -> Result<(), shardis::Error> {
    /// let deleted = cluster.all().write(|db| delete_expired(db)).await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Cancellation
    /// Each shard may or may not have applied the write.
    pub fn write<T, F, Fut>(
        self,
        query: F,
    ) -> impl Future<Output = Result<Answer<Vec<(ShardId, T)>>, Error>> + Send
    where
        F: Fn(B::Lease) -> Fut + Send + Sync,
        Fut: Future<Output = Result<T, B::Error>> + Send,
        T: Send,
    {
        async move {
            let call = self.begin_whole(Access::Write)?;
            let positions = self.targets.positions(&call)?.into_iter();
            let work = positions.map(|at| (at, Writing(&query)));
            fan_out(&call, work, |_| 0).await.map(Answer::by_shard)
        }
    }
}

impl<B> fmt::Debug for FanOut<'_, B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("FanOut")
            .field("cluster", &self.engine.name)
            .field("targets", &self.targets)
            .finish_non_exhaustive()
    }
}
