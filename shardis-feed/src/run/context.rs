//! What all the tasks and handles of one feed share.

use std::{
    collections::BTreeMap,
    sync::{Arc, atomic::AtomicBool},
};

use parking_lot::Mutex;
use shardis_core::ShardId;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use crate::{
    FeedError, FeedErrorKind, FeedHealth, FeedOptions, Start, StreamHealth,
    health::Ending,
    lane::{Lane, Queue},
    record::Subject,
    store::Guarded,
};

pub(crate) struct Context {
    pub(crate) name: String,
    /// Unlike that of any other run of the feed, past or present.
    pub(crate) instance: String,
    pub(crate) subject: Subject,
    pub(crate) options: Arc<FeedOptions>,
    pub(crate) start: Start,
    pub(crate) rescan: bool,
    pub(crate) store: Guarded,
    pub(crate) lanes: Mutex<BTreeMap<ShardId, Arc<Lane>>>,
    pub(crate) queue: Queue,
    /// Fires when a shutdown begins.
    pub(crate) stop: CancellationToken,
    /// Fires when it is over.
    pub(crate) stopped: CancellationToken,
    /// The first thing that kept it from being clean.
    pub(crate) unclean: Mutex<Option<FeedError>>,
    /// It has stopped, and a monitor has put another feed in its place.
    pub(crate) is_replaced: AtomicBool,
}

impl Context {
    pub(crate) fn lanes(&self) -> Vec<Arc<Lane>> {
        self.lanes.lock().values().cloned().collect()
    }

    pub(crate) fn begin_shutdown(&self) {
        if !self.stop.is_cancelled() {
            self.lanes().iter().for_each(|lane| lane.leave());
            self.stop.cancel();
            // At once, for a consumer that keeps its acknowledgements until the feed ends.
            let _ = self.queue.send(None);
        }
    }

    pub(crate) fn health(&self) -> FeedHealth {
        let lanes = self.lanes();
        let trouble = self.store.trouble();
        let has_lapsed = |lane: &Arc<Lane>| {
            lane.read(|state| state.leased_until.is_some() && !state.is_leased())
        };
        let paused = trouble.as_ref().is_some_and(|(_, since)| {
            since.elapsed() >= self.options.lease_duration || lanes.iter().any(has_lapsed)
        });
        let mut streams: Vec<StreamHealth> = lanes.iter().map(|lane| lane.health()).collect();
        if let Some((_, since)) = trouble.as_ref().filter(|_| paused)
            && streams.iter().all(|stream| stream.status().is_none())
        {
            // It holds no shard, and cannot know that any other instance does.
            for stream in &mut streams {
                stream.set_lag(stream.lag().max(since.elapsed()), &self.options);
            }
        }
        FeedHealth::new(
            [&self.name, &self.subject.cluster, &self.instance],
            streams,
            trouble.map(|(error, _)| error.to_string()),
            paused,
            self.stopped.is_cancelled(),
        )
    }

    /// Notes why the shutdown is not clean.
    pub(super) fn spoil_shutdown(&self, kind: FeedErrorKind, lane: &Lane, cause: &str) {
        self.warn(lane, &format!("was shut down, but {cause}"));
        let error = FeedError::new(kind, &self.name, &lane.shard, cause);
        self.unclean.lock().get_or_insert(error);
    }

    /// Records a failure of a stream, and logs it if it is news. `tell` is for the consumer.
    pub(super) fn fail(
        &self,
        lane: &Arc<Lane>,
        cause: &str,
        ending: Option<Ending>,
        tell: Option<FeedErrorKind>,
    ) {
        let is_first = lane.update(|state| {
            if let Some(kind) = tell {
                state.error = Some(FeedError::new(kind, &self.name, &lane.shard, cause));
            }
            state.vitals.failed(cause, ending, Instant::now())
        });
        match ending {
            Some(_) => self.warn(lane, &format!("has ended: {cause}")),
            None if is_first => self.warn(lane, &format!("is failing: {cause}")),
            None => {}
        }
    }

    pub(super) fn warn(&self, lane: &Lane, news: &str) {
        let (feed, shard) = (&self.name, lane.shard.as_str());
        tracing::warn!(target: "shardis::feed", feed, shard.id = shard, "{feed}: {shard} {news}");
    }

    pub(super) fn info(&self, lane: &Lane, news: &str) {
        let (feed, shard) = (&self.name, lane.shard.as_str());
        tracing::info!(target: "shardis::feed", feed, shard.id = shard, "{feed}: {shard} {news}");
    }
}
