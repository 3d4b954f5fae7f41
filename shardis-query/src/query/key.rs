//! A query on the owner of one key.

use std::{fmt, sync::Arc};

use shardis_core::{Backend, Isolation, Key, Transactional};

use crate::{
    Error,
    exec::{Access, Call, Engine, Reading, Writing, single, transaction},
    options::{Overrides, setters},
};

/// A query on the shard that owns a key, from [`Cluster::key`](crate::Cluster::key). If that
/// shard is down it fails at once; no other is asked.
#[must_use = "a query does nothing until it is read or written"]
pub struct KeyQuery<'c, B> {
    engine: &'c Arc<Engine<B>>,
    key: Key<'static>,
    overrides: Overrides,
    isolation: Option<Isolation>,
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
            isolation: None,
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

#[expect(clippy::manual_async_fn)]
impl<B: Transactional> KeyQuery<'_, B> {
    /// The isolation level of a [`transaction`](Self::transaction). The default is the server's.
    pub fn isolation(mut self, isolation: Isolation) -> Self {
        self.isolation = Some(isolation);
        self
    }

    /// Runs `body` in a transaction on the shard's primary. `Ok` commits; `Err` rolls back, and comes
    /// back as it is.
    ///
    /// `body` runs again, within the deadline, whenever nothing was committed and another try may
    /// work, so it must have no other effects. A commit whose reply is lost is settled by its record.
    /// The error is [`OutcomeUnknown`](crate::ErrorKind::OutcomeUnknown) only if the shard keeps no
    /// records, or no primary has answered by the deadline.
    ///
    /// # Cancellation
    /// The transaction is applied whole or not at all.
    pub fn transaction<T, E, F, Fut>(self, body: F) -> impl Future<Output = Result<T, E>> + Send
    where
        F: FnMut(B::Transaction) -> Fut + Send,
        Fut: Future<Output = Result<T, E>> + Send,
        T: Send,
        E: From<Error> + Send,
    {
        async move {
            let call = Call::begin(self.engine, &self.overrides, Access::Write)?;
            transaction(&call, &self.key, self.isolation, body).await?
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
