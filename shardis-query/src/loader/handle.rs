//! The loader that applications hold.

use std::{fmt, hash::Hash, sync::Arc};

use shardis_core::{Backend, Key, ShardKey};

use super::{
    lookup::{Lookup, Rows},
    source::{Request, Router, Source},
};
use crate::{
    Error,
    exec::Engine,
    options::{Overrides, setters},
};

const MAX_BATCH: usize = 500;

/// Loads rows of type `V` by keys of type `K`, and sends the concurrent loads of a shard as one
/// query. From [`Cluster::loader`](crate::Cluster::loader).
///
/// Make one for each query, and keep it: only its clones share batches. A clone is cheap, and may
/// set options of its own. Loads that differ in any but the timeout go in different batches.
///
/// Nothing is cached. A load goes at once unless a query is out, and never joins one that has been
/// sent.
#[must_use = "a loader does nothing until it is asked to load"]
pub struct Loader<K, V> {
    source: Arc<dyn Source<K, V>>,
    overrides: Overrides,
    max_batch: usize,
}

impl<K, V> Loader<K, V>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + 'static,
{
    pub(crate) fn new<B: Backend, Fut>(
        engine: &Arc<Engine<B>>,
        key_of: impl Fn(&V) -> K + Send + Sync + 'static,
        query: impl Fn(B::Lease, Vec<K>) -> Fut + Send + Sync + 'static,
    ) -> Self
    where
        Fut: Future<Output = Result<Vec<V>, B::Error>> + Send + 'static,
    {
        Self {
            source: Arc::new(Router::new(engine, Lookup::new(key_of, query))),
            overrides: Overrides::default(),
            max_batch: MAX_BATCH,
        }
    }
}

impl<K, V> Loader<K, V> {
    setters!(options);

    /// The most loads that go in one query. The default is 500.
    pub fn max_batch(mut self, loads: usize) -> Self {
        self.max_batch = loads;
        self
    }

    /// The row with this key, from the shard that owns the key. If there are several, the error is
    /// [`TooManyRows`](crate::ErrorKind::TooManyRows).
    ///
    /// # Cancellation
    /// No other load is affected. A query stops on the server once all of its loads are gone.
    pub fn load(&self, key: K) -> impl Future<Output = Result<Option<V>, Error>> + Send + use<K, V>
    where
        K: ShardKey,
    {
        let rows = self.rows(key.to_key().into_owned(), key, true);
        async { Ok(rows.await?.into_first()) }
    }

    /// Every row with this key, in the order that the query gave them.
    ///
    /// # Cancellation
    /// As for [`load`](Self::load).
    pub fn load_all(&self, key: K) -> impl Future<Output = Result<Vec<V>, Error>> + Send + use<K, V>
    where
        K: ShardKey,
    {
        let rows = self.rows(key.to_key().into_owned(), key, false);
        async { Ok(rows.await?.into_vec()) }
    }

    /// As [`load`](Self::load), from the shard that owns `shard_key`. The query sees only `key`, so
    /// if that is unique only within a tenant, make it a pair with the tenant.
    ///
    /// # Cancellation
    /// As for `load`.
    pub fn load_in<S: ShardKey + ?Sized>(
        &self,
        shard_key: &S,
        key: K,
    ) -> impl Future<Output = Result<Option<V>, Error>> + Send + use<S, K, V> {
        let rows = self.rows(shard_key.to_key().into_owned(), key, true);
        async { Ok(rows.await?.into_first()) }
    }

    /// As [`load_all`](Self::load_all), from the shard that owns `shard_key`.
    ///
    /// # Cancellation
    /// As for [`load`](Self::load).
    pub fn load_all_in<S: ShardKey + ?Sized>(
        &self,
        shard_key: &S,
        key: K,
    ) -> impl Future<Output = Result<Vec<V>, Error>> + Send + use<S, K, V> {
        let rows = self.rows(shard_key.to_key().into_owned(), key, false);
        async { Ok(rows.await?.into_vec()) }
    }

    fn rows(
        &self,
        shard_key: Key<'static>,
        key: K,
        wants_one: bool,
    ) -> impl Future<Output = Result<Rows<V>, Error>> + Send + use<K, V> {
        self.source.clone().load(Request {
            overrides: self.overrides.clone(),
            max_batch: self.max_batch,
            shard_key,
            key,
            wants_one,
        })
    }
}

impl<K, V> Clone for Loader<K, V> {
    fn clone(&self) -> Self {
        Self {
            source: self.source.clone(),
            overrides: self.overrides.clone(),
            max_batch: self.max_batch,
        }
    }
}

impl<K, V> fmt::Debug for Loader<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Loader")
            .field("cluster", &self.source.cluster())
            .finish_non_exhaustive()
    }
}
