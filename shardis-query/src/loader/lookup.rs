//! A loader's two closures: asking for keys, and giving each key its rows.

use std::{
    collections::HashMap,
    hash::Hash,
    panic::AssertUnwindSafe,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
};

use futures::{FutureExt, future::BoxFuture};
use shardis_core::{Backend, Fault};

use crate::{
    GapReason,
    exec::{Call, Miss, Reading, ask},
    topology::Shard,
};

type Found<B, V> = BoxFuture<'static, Result<Vec<V>, <B as Backend>::Error>>;
type Query<B, K, V> = dyn Fn(<B as Backend>::Lease, Vec<K>) -> Found<B, V> + Send + Sync;

pub(super) struct Lookup<B: Backend, K, V> {
    key_of: Box<dyn Fn(&V) -> K + Send + Sync>,
    query: Box<Query<B, K, V>>,
    has_warned: AtomicBool,
}

impl<B: Backend, K: Hash + Eq + Clone + Sync, V: Clone + Send> Lookup<B, K, V> {
    pub(super) fn new<Fut>(
        key_of: impl Fn(&V) -> K + Send + Sync + 'static,
        query: impl Fn(B::Lease, Vec<K>) -> Fut + Send + Sync + 'static,
    ) -> Self
    where
        Fut: Future<Output = Result<Vec<V>, B::Error>> + Send + 'static,
    {
        Self {
            key_of: Box::new(key_of),
            query: Box::new(move |lease, keys| Box::pin(query(lease, keys))),
            has_warned: AtomicBool::new(false),
        }
    }

    pub(super) async fn one(
        &self,
        call: &Call<B>,
        shard: &Shard<B>,
        key: K,
    ) -> Result<Rows<V>, Miss> {
        call.engine.tracker.telemetry().batch(1);
        let query = Reading(|lease| (self.query)(lease, vec![key.clone()]));
        let mut rows = Rows::default();
        for row in ask(call, shard, query).await?.0 {
            match (self.key_of)(&row) == key {
                true => rows.push(row),
                false => self.warn_of_stray(call),
            }
        }
        Ok(rows)
    }

    /// The rows of each of these keys. The query is given each key once.
    pub(super) async fn many(
        &self,
        call: &Call<B>,
        shard: &Shard<B>,
        keys: &[K],
    ) -> Result<Vec<Rows<V>>, Miss> {
        call.engine.tracker.telemetry().batch(keys.len());
        let mut places = HashMap::with_capacity(keys.len());
        let firsts = keys.iter().enumerate();
        let firsts = Vec::from_iter(firsts.map(|(at, key)| *places.entry(key).or_insert(at)));
        let query = Reading(|lease| {
            let distinct = firsts.iter().enumerate().filter(|(at, first)| at == *first);
            let mut asked = Vec::with_capacity(places.len());
            asked.extend(distinct.map(|(at, _)| keys[at].clone()));
            (self.query)(lease, asked)
        });
        let (found, _) = ask(call, shard, query).await?;
        let mut rows = vec![Rows::default(); keys.len()];
        for row in found {
            match places.get(&(self.key_of)(&row)) {
                Some(&at) => rows[at].push(row),
                None => self.warn_of_stray(call),
            }
        }
        for (at, &first) in firsts.iter().enumerate().filter(|(at, first)| at != *first) {
            rows[at] = rows[first].clone();
        }
        Ok(rows)
    }

    #[cold]
    fn warn_of_stray(&self, call: &Call<B>) {
        if !self.has_warned.swap(true, Relaxed) {
            tracing::warn!(
                target: "shardis::query",
                cluster = call.engine.name,
                "a loader's query gave a row whose key was not asked for, which no load gets; \
                 if the server compares keys more loosely than `==`, as without case, normalize them"
            );
        }
    }
}

/// A panic is the failure of the keys that cause it, since a batch has other callers too.
pub(super) fn guarded<T>(
    lookup: impl Future<Output = Result<T, Miss>>,
) -> impl Future<Output = Result<T, Miss>> {
    AssertUnwindSafe(lookup).catch_unwind().map(|ended| {
        ended.unwrap_or_else(|_| {
            let (fault, cause) = (Fault::Query, "one of the loader's closures panicked".into());
            Err(GapReason::Failed { fault, cause }.into())
        })
    })
}

/// The rows of one key. Most keys have one, which then takes no allocation.
#[derive(Clone)]
pub(super) struct Rows<V> {
    first: Option<V>,
    rest: Vec<V>,
}

impl<V> Default for Rows<V> {
    fn default() -> Self {
        let (first, rest) = (None, Vec::new());
        Self { first, rest }
    }
}

impl<V> Rows<V> {
    fn push(&mut self, row: V) {
        match self.first {
            None => self.first = Some(row),
            Some(_) => self.rest.push(row),
        }
    }

    pub(super) fn len(&self) -> usize {
        usize::from(self.first.is_some()) + self.rest.len()
    }

    pub(super) fn into_first(self) -> Option<V> {
        self.first
    }

    pub(super) fn into_vec(self) -> Vec<V> {
        self.first.into_iter().chain(self.rest).collect()
    }
}
