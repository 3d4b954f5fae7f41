//! The handle that applications hold.

use std::{fmt, hash::Hash, sync::Arc, time::Duration};

use futures::future::join_all;
use shardis_core::{
    Backend, ClusterHealth, HealthEvents, Monitored, QueryTotals, ShardId, ShardKey, time::after,
};
use tokio::time::{Instant, timeout, timeout_at};

use crate::{Error, FanOut, KeyQuery, Loader, Scatter, exec::Engine, query::Targets};

/// How long a shutdown waits for connections to close politely.
const CLOSING: Duration = Duration::from_secs(1);

/// The shards of one data set, on one kind of store.
///
/// Clones are cheap and share everything. Dropping the last one ends every task.
///
/// A query names its shards ([`key`](Self::key), [`all`](Self::all), [`shards`](Self::shards),
/// [`keys`](Self::keys) or [`scatter`](Self::scatter)), and then takes a closure, which gets a
/// lease and runs your driver's own code on it. In these examples a function such as
/// `count_orders` stands for that code; each store's module shows the real thing.
///
/// ```no_run
/// # use {std::future::Ready, shardis_query as shardis};
/// use std::time::Duration;
/// use shardis::Cluster;
///
/// # async fn example<B: shardis_core::Backend>(
/// #     [node_a, node_b]: [B; 2],
/// #     count_orders: fn(B::Lease) -> Ready<Result<i64, B::Error>>,
/// # ) -> Result<(), Box<dyn std::error::Error>> {
/// let cluster = Cluster::builder("orders").shard("a", node_a).shard("b", node_b).build()?;
/// let counts = cluster.all().read(|db| count_orders(db)).await?;
/// cluster.shutdown(Duration::from_secs(30)).await;
/// # Ok(()) }
/// ```
pub struct Cluster<B>(pub(super) Arc<Engine<B>>);

impl<B: Backend> Cluster<B> {
    /// The cluster's name.
    pub fn name(&self) -> &str {
        &self.0.name
    }

    /// The ids of its shards, in declared order.
    pub fn shard_ids(&self) -> Vec<ShardId> {
        self.0.snapshot.load().placement.shards().to_vec()
    }

    /// The shard that owns a key, whatever its health. It is an
    /// [`InvalidRequest`](crate::ErrorKind::InvalidRequest) if the routing cannot place the key.
    pub fn owner(&self, key: &(impl ShardKey + ?Sized)) -> Result<ShardId, Error> {
        let snapshot = self.0.snapshot.load();
        let owner = snapshot.placement.owner(key);
        owner.cloned().map_err(|why| self.0.invalid(why))
    }

    /// Starts a query on the shard that owns a key.
    ///
    /// ```no_run
    /// # use {std::future::Ready, shardis_query as shardis};
    /// # async fn example<B: shardis_core::Backend>(
    /// #     cluster: shardis::Cluster<B>,
    /// #     orders_of: fn(B::Lease, i64) -> Ready<Result<Vec<String>, B::Error>>,
    /// # ) -> Result<(), shardis::Error> {
    /// let user_id = 42;
    /// let orders = cluster.key(&user_id).read(|db| orders_of(db, user_id)).await?;
    /// # Ok(()) }
    /// ```
    pub fn key(&self, key: &(impl ShardKey + ?Sized)) -> KeyQuery<'_, B> {
        KeyQuery::new(&self.0, key.to_key().into_owned())
    }

    /// Starts a query on every shard.
    ///
    /// ```no_run
    /// # use {std::future::Ready, shardis_query as shardis};
    /// use shardis::Availability;
    ///
    /// # async fn example<B: shardis_core::Backend>(
    /// #     cluster: shardis::Cluster<B>,
    /// #     count_orders: fn(B::Lease) -> Ready<Result<i64, B::Error>>,
    /// # ) -> Result<(), shardis::Error> {
    /// let answer = cluster.all()
    ///     .availability(Availability::at_least_percent(75))
    ///     .read(|db| count_orders(db))
    ///     .await?;
    /// for gap in answer.coverage().missing() {
    ///     eprintln!("{}: {}", gap.shard(), gap.reason());
    /// }
    /// # Ok(()) }
    /// ```
    pub fn all(&self) -> FanOut<'_, B> {
        FanOut::new(&self.0, Targets::All)
    }

    /// Starts a query on these shards, each asked once. An empty list gives an empty, complete
    /// answer.
    ///
    /// ```no_run
    /// # use {std::future::Ready, shardis_query as shardis};
    /// # async fn example<B: shardis_core::Backend>(
    /// #     cluster: shardis::Cluster<B>,
    /// #     count_orders: fn(B::Lease) -> Ready<Result<i64, B::Error>>,
    /// # ) -> Result<(), shardis::Error> {
    /// let counts = cluster.shards(["a", "b"]).read(|db| count_orders(db)).await?;
    /// # Ok(()) }
    /// ```
    pub fn shards(&self, ids: impl IntoIterator<Item = impl Into<ShardId>>) -> FanOut<'_, B> {
        let ids = ids.into_iter().map(Into::into).collect();
        FanOut::new(&self.0, Targets::Named(ids))
    }

    /// Starts a query that makes one call to each shard that owns any of these keys, with the keys
    /// that it owns, in the order given. No keys give an empty, complete answer.
    ///
    /// For a bulk insert, implement [`ShardKey`] for your row type, and pass the rows.
    ///
    /// ```no_run
    /// # use {std::future::Ready, shardis_query as shardis};
    /// # async fn example<B: shardis_core::Backend>(
    /// #     cluster: shardis::Cluster<B>,
    /// #     users_by_id: fn(B::Lease, Vec<i64>) -> Ready<Result<Vec<String>, B::Error>>,
    /// # ) -> Result<(), shardis::Error> {
    /// let users = cluster.keys([7, 42, 99]).rows(|db, ids| users_by_id(db, ids)).await?;
    /// # Ok(()) }
    /// ```
    pub fn keys<'c, K>(&'c self, keys: impl IntoIterator<Item = K>) -> Scatter<'c, B, Vec<K>>
    where
        K: ShardKey + Send + 'c,
    {
        Scatter::by_key(&self.0, keys.into_iter().collect())
    }

    /// Starts a query that makes one call to each of these shards, with its own input.
    ///
    /// ```no_run
    /// # use {std::future::Ready, shardis_query as shardis};
    /// # async fn example<B: shardis_core::Backend>(
    /// #     cluster: shardis::Cluster<B>,
    /// #     set_quota: fn(B::Lease, u32) -> Ready<Result<(), B::Error>>,
    /// # ) -> Result<(), shardis::Error> {
    /// let quotas = [("a", 500), ("b", 2000)];
    /// cluster.scatter(quotas).write(|db, quota| set_quota(db, quota)).await?;
    /// # Ok(()) }
    /// ```
    pub fn scatter<'c, I: Send + 'c>(
        &'c self,
        inputs: impl IntoIterator<Item = (impl Into<ShardId>, I)>,
    ) -> Scatter<'c, B, I> {
        let inputs = inputs.into_iter().map(|(id, input)| (id.into(), input));
        Scatter::by_shard(&self.0, inputs.collect())
    }

    /// Makes a [`Loader`], which sends concurrent point reads of a shard as one query.
    ///
    /// `query` reads the rows that have any of the given keys, in any order, and must change nothing.
    /// `key_of` tells which key a row has.
    ///
    /// ```no_run
    /// # use {std::future::Ready, shardis_query as shardis};
    /// # #[derive(Clone)] struct Order { id: i64 }
    /// # async fn example<B: shardis_core::Backend>(
    /// #     cluster: shardis::Cluster<B>,
    /// #     orders_by_id: fn(B::Lease, Vec<i64>) -> Ready<Result<Vec<Order>, B::Error>>,
    /// # ) -> Result<(), shardis::Error> {
    /// let orders = cluster.loader(|row: &Order| row.id, move |db, ids| orders_by_id(db, ids));
    /// let order: Option<Order> = orders.load(42).await?;
    /// # Ok(()) }
    /// ```
    pub fn loader<K, V, Fut>(
        &self,
        key_of: impl Fn(&V) -> K + Send + Sync + 'static,
        query: impl Fn(B::Lease, Vec<K>) -> Fut + Send + Sync + 'static,
    ) -> Loader<K, V>
    where
        K: Hash + Eq + Clone + Send + Sync + 'static,
        V: Clone + Send + 'static,
        Fut: Future<Output = Result<Vec<V>, B::Error>> + Send + 'static,
    {
        Loader::new(&self.0, key_of, query)
    }

    /// The health of every shard and node, as last known, with each node's load. It asks no server.
    pub fn health(&self) -> ClusterHealth {
        self.0.health()
    }

    /// The node that a shard's changes should be read from: its primary, unless only another
    /// serves.
    #[doc(hidden)]
    pub fn source_of(&self, shard: &ShardId) -> Option<Arc<B>> {
        let snapshot = self.0.snapshot.load();
        let shard = snapshot.shard(shard)?;
        let primary = &shard.nodes[shard.primary().unwrap_or(0)];
        let mut nodes = std::iter::once(primary).chain(&shard.nodes);
        let fit = nodes.find(|node| node.health.status().serves() && !node.health.in_maintenance());
        Some(fit.unwrap_or(primary).backend.clone())
    }

    /// An [`InvalidRequest`](crate::ErrorKind::InvalidRequest) of this cluster.
    #[doc(hidden)]
    pub fn invalid(&self, why: impl fmt::Display) -> Error {
        self.0.invalid(why)
    }

    /// How many queries have ended complete, partial and failed.
    pub fn totals(&self) -> QueryTotals {
        self.0.totals()
    }

    /// The changes of status from now on.
    ///
    /// # Cancellation
    /// Dropping the future of one `next` loses no event.
    pub fn subscribe(&self) -> HealthEvents {
        self.0.tracker.subscribe()
    }

    /// Probes every node at once, and ends when all the results are in. For a node in its
    /// cooldown the probe refreshes the report, but is no trial.
    ///
    /// # Cancellation
    /// The probes still run and count.
    pub async fn probe_now(&self) {
        self.0.tracker.probe_now().await;
    }

    /// Refuses new calls, waits up to `grace` for those in flight, cancels the rest, and closes
    /// the connections. It acts on every clone.
    ///
    /// # Cancellation
    /// New calls stay refused. Call it again to finish.
    pub async fn shutdown(&self, grace: Duration) {
        let engine = &*self.0;
        engine.calls.close();
        // Running out of time is no error, here or below: what is left is cut off.
        let _ = timeout_at(after(Instant::now(), grace), engine.calls.wait()).await;
        engine.cancel_calls();
        engine.tracker.shutdown().await;
        let snapshot = engine.snapshot.load_full();
        let closing: Vec<_> = snapshot.nodes().map(|node| node.backend.close()).collect();
        let _ = timeout(CLOSING, join_all(closing)).await;
    }
}

impl<B: Backend> From<&Cluster<B>> for Arc<dyn Monitored> {
    fn from(cluster: &Cluster<B>) -> Self {
        cluster.0.clone()
    }
}

impl<B> Clone for Cluster<B> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<B> fmt::Debug for Cluster<B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cluster")
            .field("name", &self.0.name)
            .field("shards", &self.0.snapshot.load().placement.shards())
            .finish_non_exhaustive()
    }
}
