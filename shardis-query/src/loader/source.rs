//! A load as a call of its cluster: its deadline, its shard and its end.

use std::sync::{Arc, OnceLock, Weak};

use arc_swap::ArcSwap;
use futures::future::BoxFuture;
use shardis_core::{Backend, Key};
use tokio::time::Instant;

use super::{
    lane::Manner,
    lookup::{Lookup, Rows},
    station::{Row, RowKey, Station},
};
use crate::{
    Error, ErrorKind,
    exec::{Access, Call, Engine, fail},
    options::Overrides,
    topology::Snapshot,
};

pub(super) struct Request<K> {
    pub(super) overrides: Overrides,
    pub(super) max_batch: usize,
    pub(super) shard_key: Key<'static>,
    pub(super) key: K,
    pub(super) wants_one: bool,
}

/// Hides the store and the closures, so that a loader's type is easy to write.
pub(super) trait Source<K, V>: Send + Sync {
    fn load(self: Arc<Self>, request: Request<K>) -> BoxFuture<'static, Result<Rows<V>, Error>>;

    fn cluster(&self) -> &str;
}

pub(super) struct Router<B: Backend, K, V> {
    engine: Arc<Engine<B>>,
    lookup: Arc<Lookup<B, K, V>>,
    stations: ArcSwap<Stations<B, K, V>>,
}

/// One for each shard of a topology, so that no load goes by another topology than its own.
struct Stations<B: Backend, K, V> {
    snapshot: Weak<Snapshot<B>>,
    by_position: Vec<OnceLock<Arc<Station<B, K, V>>>>,
}

impl<B: Backend, K, V> Stations<B, K, V> {
    fn of(snapshot: &Arc<Snapshot<B>>) -> Arc<Self> {
        Arc::new(Self {
            snapshot: Arc::downgrade(snapshot),
            by_position: snapshot.shards.iter().map(|_| OnceLock::new()).collect(),
        })
    }
}

impl<B: Backend, K: RowKey, V: Row> Router<B, K, V> {
    pub(super) fn new(engine: &Arc<Engine<B>>, lookup: Lookup<B, K, V>) -> Self {
        Self {
            engine: engine.clone(),
            lookup: Arc::new(lookup),
            stations: ArcSwap::new(Stations::of(&engine.snapshot.load())),
        }
    }

    fn station(&self, call: &Call<B>, position: usize) -> Arc<Station<B, K, V>> {
        let new = || Arc::new(Station::new(call, &self.lookup, position));
        let stations = self.stations.load();
        if stations.snapshot.as_ptr() == Arc::as_ptr(&call.snapshot) {
            return stations.by_position[position].get_or_init(new).clone();
        }
        let renewed = Stations::of(&call.snapshot);
        if Arc::ptr_eq(&call.snapshot, &self.engine.snapshot.load()) {
            self.stations.compare_and_swap(&stations, renewed.clone());
        }
        renewed.by_position[position].get_or_init(new).clone()
    }
}

impl<B: Backend, K: RowKey, V: Row> Source<K, V> for Router<B, K, V> {
    fn load(self: Arc<Self>, request: Request<K>) -> BoxFuture<'static, Result<Rows<V>, Error>> {
        Box::pin(async move {
            let (engine, max_batch) = (&self.engine, request.max_batch);
            if max_batch == 0 {
                return Err(engine.invalid("max_batch must be more than zero"));
            }
            let call = &Call::begin(engine, &request.overrides, Access::Read)?;
            let position = call.snapshot.placement.position(&request.shard_key);
            let position = position.map_err(|why| engine.invalid(why))?;
            let (shard, options) = (&call.snapshot.shards[position], call.options);
            let station = self.station(call, position);
            let loading = station.load(call, Manner { options, max_batch }, request.key);
            let rows = loading.await.map_err(|miss| fail(call, shard, miss))?;
            if request.wants_one && rows.len() > 1 {
                let (rows, id) = (rows.len(), &shard.id);
                let message = format!("shard {id} has {rows} rows with this key; use load_all");
                let error = Error::new(ErrorKind::TooManyRows, message);
                let error = error.on(id).within(&engine.name);
                call.end(Err(&error));
                return Err(error);
            }
            call.end_answered(Instant::now());
            Ok(rows)
        })
    }

    fn cluster(&self) -> &str {
        &self.engine.name
    }
}
