//! A query on the owner of one key.

use std::{fmt, sync::Arc};

use shardis_core::{Backend, Key};

use crate::{
    Error,
    exec::{Access, Call, Engine, Reading, Writing, single},
    options::{Overrides, setters},
};

/// A query on the shard that owns a key, from [`Cluster::key`](crate::Cluster::key). If that
/// shard is down it fails at once; no other is asked.
#[must_use = "a query does nothing until it is read or written"]
pub struct KeyQuery<'c, B> {
    engine: &'c Arc<Engine<B>>,
    key: Key<'static>,
    overrides: Overrides,
}

// Not `async fn`: a future that is declared `Send` here spares callers the compiler's failures to
// prove it through closures that borrow.
#[expect(clippy::manual_async_fn)]
impl<'c, B: Backend> KeyQuery<'c, B> {
    pub(crate) fn new(engine: &'c Arc<Engine<B>>, key: Key<'static>) -> Self {
        Self {
            engine,
            key,
            overrides: Overrides::default(),
        }
    }

    setters!(one);

    /// Runs `query`, which must change nothing: it may be run again, or on a replica.
    ///
    /// ```no_run
    /// # use {std::future::Ready, shardis_query as shardis};
    /// # async fn example<B: shardis_core::Backend>(
    /// #     cluster: shardis::Cluster<B>,
    /// #     balance_of: fn(B::Lease, &str) -> Ready<Result<i64, B::Error>>,
    /// # ) -> Result<(), shardis::Error> {
    /// let balance = cluster.key("ada").read(|db| balance_of(db, "ada")).await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Cancellation
    /// The connection is freed and the work stops on the server. Health is not affected.
    pub fn read<T, F, Fut>(self, query: F) -> impl Future<Output = Result<T, Error>> + Send
    where
        F: Fn(B::Lease) -> Fut + Send + Sync,
        Fut: Future<Output = Result<T, B::Error>> + Send,
        T: Send,
    {
        async move {
            let call = Call::begin(self.engine, &self.overrides, Access::Read)?;
            single(&call, &self.key, Reading(query)).await
        }
    }

    /// Runs `query` at most once, on the shard's primary. If it may have been applied though no
    /// reply came, the error is [`OutcomeUnknown`](crate::ErrorKind::OutcomeUnknown).
    ///
    /// ```no_run
    /// # use {std::future::Ready, shardis_query as shardis};
    /// use shardis::ErrorKind;
    ///
    /// # async fn example<B: shardis_core::Backend>(
    /// #     cluster: shardis::Cluster<B>,
    /// #     pay: fn(B::Lease, &str, i64) -> Ready<Result<(), B::Error>>,
    /// # ) -> Result<(), shardis::Error> {
    /// match cluster.key("ada").write(|db| pay(db, "ada", 100)).await {
    ///     Ok(()) => println!("paid"),
    ///     Err(error) if error.kind() == ErrorKind::OutcomeUnknown => println!("check first"),
    ///     Err(error) => return Err(error),
    /// }
    /// # Ok(()) }
    /// ```
    ///
    /// # Cancellation
    /// The write may or may not have been applied.
    pub fn write<T, F, Fut>(self, query: F) -> impl Future<Output = Result<T, Error>> + Send
    where
        F: FnOnce(B::Lease) -> Fut + Send,
        Fut: Future<Output = Result<T, B::Error>> + Send,
        T: Send,
    {
        async move {
            let call = Call::begin(self.engine, &self.overrides, Access::Write)?;
            single(&call, &self.key, Writing(query)).await
        }
    }
}

impl<B> fmt::Debug for KeyQuery<'_, B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("KeyQuery")
            .field("cluster", &self.engine.name)
            .finish_non_exhaustive()
    }
}
