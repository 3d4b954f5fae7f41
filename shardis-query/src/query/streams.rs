//! The fan-outs that give their rows as they come.

use std::cmp::Ordering;

use futures::Stream;
use shardis_core::Backend;

use super::FanOut;
use crate::{
    Error, RowStream,
    exec::{Access, Call},
    stream::{Arrival, Lanes, Order, Sorted},
};

impl<B: Backend> FanOut<'_, B> {
    /// The rows of all the shards as they arrive, taken from each in turn. A shard is read no
    /// faster than the stream is. `query` may be run again, or on a replica, until a row has come.
    ///
    /// The timeout bounds each wait on a shard, not the whole stream.
    ///
    /// ```no_run
    /// # use {futures::stream::Empty, shardis_query as shardis};
    /// use futures::TryStreamExt;
    ///
    /// # async fn example<B: shardis_core::Backend>(
    /// #     cluster: shardis::Cluster<B>,
    /// #     every_order: fn(B::Lease) -> Empty<Result<String, B::Error>>,
    /// # ) -> Result<(), shardis::Error> {
    /// let mut orders = cluster.all().stream(|db| every_order(db));
    /// while let Some(order) = orders.try_next().await? {
    ///     println!("{order}");
    /// }
    /// println!("{}", orders.coverage());
    /// # Ok(()) }
    /// ```
    ///
    /// # Cancellation
    /// Dropping the stream stops the work on the servers. Dropping the future of one `next` loses
    /// no row.
    pub fn stream<'a, T, F, S>(self, query: F) -> RowStream<'a, T>
    where
        F: Fn(B::Lease) -> S + Send + Sync + 'a,
        S: Stream<Item = Result<T, B::Error>> + Send + 'a,
        T: Send + 'a,
    {
        self.open(Arrival, query)
    }

    /// As [`stream`](Self::stream), merged into one order. Each shard must return its rows in the
    /// order of `compare`; one that does not is an [`OutOfOrder`](crate::ErrorKind::OutOfOrder)
    /// error. Equal rows come in order of shard id.
    ///
    /// A merge needs every shard's stream open, so here `max_concurrency` limits only how many are
    /// waited on for their first row at once.
    ///
    /// ```no_run
    /// # use {futures::stream::Empty, shardis_query as shardis};
    /// # async fn example<B: shardis_core::Backend>(
    /// #     cluster: shardis::Cluster<B>,
    /// #     totals_descending: fn(B::Lease) -> Empty<Result<i64, B::Error>>,
    /// # ) -> Result<(), shardis::Error> {
    /// let top = cluster.all()
    ///     .limit(20)
    ///     .stream_sorted_by(|a: &i64, b: &i64| b.cmp(a), |db| totals_descending(db))
    ///     .into_answer()
    ///     .await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Cancellation
    /// As for `stream`.
    pub fn stream_sorted_by<'a, T, C, F, S>(self, compare: C, query: F) -> RowStream<'a, T>
    where
        C: FnMut(&T, &T) -> Ordering + Send + 'a,
        F: Fn(B::Lease) -> S + Send + Sync + 'a,
        S: Stream<Item = Result<T, B::Error>> + Send + 'a,
        T: Send + 'a,
    {
        let rows = self.window.skip.saturating_add(self.window.take);
        self.open(Sorted::new(compare, rows), query)
    }

    fn open<'a, T, O, F, S>(self, order: O, query: F) -> RowStream<'a, T>
    where
        O: Order<T> + Send + 'a,
        F: Fn(B::Lease) -> S + Send + Sync + 'a,
        S: Stream<Item = Result<T, B::Error>> + Send + 'a,
        T: Send + 'a,
    {
        let lanes = || -> Result<_, Error> {
            let mut call = Call::begin(self.engine, &self.overrides, Access::Read)?;
            call.merge = O::IS_MERGE.then(|| self.engine.precedence.next_serial());
            let positions = self.targets.positions(&call)?;
            Ok(Lanes::new(call, positions, query))
        };
        RowStream::new(lanes(), order, self.window)
    }
}
