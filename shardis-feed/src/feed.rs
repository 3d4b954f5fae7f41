//! The stream that a consumer holds.

use std::{
    fmt,
    marker::PhantomData,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
};

use futures::{Stream, StreamExt};
use serde::de::DeserializeOwned;
use shardis_core::MonitoredFeed;
use shardis_probes::mongo::Mongo;
use tokio::sync::mpsc::UnboundedReceiver;

use crate::{Delivery, FeedError, FeedHandle, FeedHealth, Source, lane::Lane};

/// The changes of a cluster's shards, as one stream: at least once, and in order within a shard.
///
/// `T` is the type of the documents. Dropping the feed shuts it down in the background, as does
/// shutting down its cluster.
///
/// ```no_run
/// # mod shardis { pub use {shardis_feed as feed, shardis_probes::mongo, shardis_query::*}; }
/// use shardis::feed::{Event, Feed, MemoryStore, Start};
/// use shardis::{Cluster, mongo::{Mongo, mongodb::bson::Document}};
///
/// # async fn example(cluster: Cluster<Mongo>) -> Result<(), Box<dyn std::error::Error>> {
/// let mut feed = Feed::<Document>::builder("cache", &cluster, MemoryStore::new())
///     .collection("orders")
///     .start(Start::Now)
///     .await?;
/// while let Some(delivery) = feed.recv().await {
///     let delivery = delivery?;
///     match delivery.event() {
///         Event::Change(change) => println!("{}: {:?}", delivery.shard(), change.document_key),
///         other => eprintln!("{}: {other:?}", delivery.shard()),
///     }
///     delivery.ack();
/// }
/// # Ok(()) }
/// ```
///
/// # Cancellation
/// Dropping the future of one `next` loses no event.
#[must_use = "a feed stops when it is dropped"]
pub struct Feed<T, B: Source = Mongo> {
    handle: FeedHandle,
    /// None once the feed has ended.
    queue: Option<UnboundedReceiver<Option<Arc<Lane>>>>,
    gives: PhantomData<fn() -> (T, B)>,
}

impl<T, B: Source> Feed<T, B> {
    pub(crate) fn new(handle: FeedHandle, queue: UnboundedReceiver<Option<Arc<Lane>>>) -> Self {
        Self {
            handle,
            queue: Some(queue),
            gives: PhantomData,
        }
    }

    /// The feed's name.
    pub fn name(&self) -> &str {
        self.handle.name()
    }

    /// For other tasks to read its health or shut it down.
    pub fn handle(&self) -> FeedHandle {
        self.handle.clone()
    }

    /// As [`FeedHandle::health`].
    pub fn health(&self) -> FeedHealth {
        self.handle.health()
    }

    /// As [`FeedHandle::shutdown`].
    ///
    /// # Cancellation
    /// The shutdown goes on. Call it again to wait for its end.
    pub async fn shutdown(&self) -> Result<(), FeedError> {
        self.handle.shutdown().await
    }
}

impl<T: DeserializeOwned, B: Source> Feed<T, B> {
    /// The next event of any shard, or an error of one shard, after which the feed goes on. It
    /// gives `None` only once a shutdown has begun. The feed is also a [`Stream`] of these.
    ///
    /// # Cancellation
    /// No event is lost.
    pub async fn recv(&mut self) -> Option<Result<Delivery<T, B>, FeedError>> {
        self.next().await
    }
}

impl<T: DeserializeOwned, B: Source> Stream for Feed<T, B> {
    type Item = Result<Delivery<T, B>, FeedError>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        while let Some(queue) = &mut self.queue {
            let Some(lane) = ready!(queue.poll_recv(cx)).flatten() else {
                self.queue = None;
                break;
            };
            if let Some(taken) = lane.take() {
                let deliver = |(item, receipt)| Delivery::new(item, lane, receipt);
                return Poll::Ready(Some(taken.map(deliver)));
            }
        }
        Poll::Ready(None)
    }
}

impl<T, B: Source> Drop for Feed<T, B> {
    fn drop(&mut self) {
        self.handle.0.begin_shutdown();
    }
}

impl<T, B: Source> From<&Feed<T, B>> for Arc<dyn MonitoredFeed> {
    fn from(feed: &Feed<T, B>) -> Self {
        (&feed.handle).into()
    }
}

impl<T, B: Source> fmt::Debug for Feed<T, B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Feed")
            .field("name", &self.name())
            .finish_non_exhaustive()
    }
}
