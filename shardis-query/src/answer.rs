//! A value with its coverage.

use serde::Serialize;
use shardis_core::ShardId;

use crate::{Coverage, Error, ErrorKind, aggregate::Combiner};

/// What a query over many shards found, and which shards it was found on.
#[derive(Debug, Clone, Serialize)]
pub struct Answer<T> {
    value: T,
    pub(crate) coverage: Coverage,
}

impl<T> Answer<T> {
    pub(crate) fn new(value: T, coverage: Coverage) -> Self {
        Self { value, coverage }
    }

    /// What the shards that answered gave.
    pub fn value(&self) -> &T {
        &self.value
    }

    /// Which shards answered, and why the others did not.
    pub fn coverage(&self) -> &Coverage {
        &self.coverage
    }

    /// The value and the coverage.
    pub fn into_parts(self) -> (T, Coverage) {
        (self.value, self.coverage)
    }

    /// Another value with the same coverage.
    pub fn map<U>(self, change: impl FnOnce(T) -> U) -> Answer<U> {
        Answer::new(change(self.value), self.coverage)
    }
}

/// The answer of a `read`, with one value per shard. A shard that failed, even halfway, has none.
impl<T> Answer<Vec<(ShardId, T)>> {
    /// Folds the shards' values into one, in declared order.
    ///
    /// ```no_run
    /// # use {std::future::Ready, shardis_query as shardis};
    /// # async fn example<B: shardis_core::Backend>(
    /// #     cluster: shardis::Cluster<B>,
    /// #     count_orders: fn(B::Lease) -> Ready<Result<i64, B::Error>>,
    /// # ) -> Result<(), shardis::Error> {
    /// let counts = cluster.all().read(|db| count_orders(db)).await?;
    /// let total = counts.fold(0, |total, count| total + count);
    /// # Ok(()) }
    /// ```
    pub fn fold<A>(self, start: A, mut add: impl FnMut(A, T) -> A) -> Answer<A> {
        self.map(|parts| {
            parts
                .into_iter()
                .fold(start, |sum, (_, value)| add(sum, value))
        })
    }

    /// Joins the shards' values with one of the [`aggregate`](crate::aggregate) combiners.
    ///
    /// ```no_run
    /// # use {std::future::Ready, shardis_query as shardis};
    /// use shardis::aggregate::{Count, Sum};
    ///
    /// # async fn example<B: shardis_core::Backend>(
    /// #     cluster: shardis::Cluster<B>,
    /// #     count_and_sum: fn(B::Lease) -> Ready<Result<(i64, i64), B::Error>>,
    /// # ) -> Result<(), shardis::Error> {
    /// let parts = cluster.all().read(|db| count_and_sum(db)).await?;
    /// let ((orders, revenue), coverage) = parts.combine((Count, Sum))?.into_parts();
    /// # Ok(()) }
    /// ```
    pub fn combine<C: Combiner<T>>(self, combiner: C) -> Result<Answer<C::Output>, Error> {
        let parts = self.value.into_iter().map(|(_, value)| value).collect();
        match combiner.combine(parts) {
            Some(value) => Ok(Answer::new(value, self.coverage)),
            None => {
                let message = "the aggregate does not fit in its type; read it into a wider one";
                Err(Error::new(ErrorKind::Overflow, message).covering(self.coverage))
            }
        }
    }
}

impl<T> Answer<Vec<T>> {
    /// Gives each value the id of its shard. There must be one for each reply.
    pub(crate) fn by_shard(self) -> Answer<Vec<(ShardId, T)>> {
        let ids = self
            .coverage
            .replies()
            .iter()
            .map(|reply| reply.shard().clone());
        Answer::new(ids.zip(self.value).collect(), self.coverage)
    }
}

impl<T> Answer<Vec<Vec<T>>> {
    pub(crate) fn concat(self) -> Answer<Vec<T>> {
        self.map(|parts| {
            let mut rows = Vec::with_capacity(parts.iter().map(Vec::len).sum());
            for mut part in parts {
                rows.append(&mut part);
            }
            rows
        })
    }
}
