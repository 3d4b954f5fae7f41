//! A feed's health and shutdown, for tasks other than its consumer.

use std::{fmt, sync::Arc};

use shardis_core::MonitoredFeed;

use crate::{FeedError, FeedHealth, run::Context};

/// Reads a [`Feed`](crate::Feed)'s health, and shuts it down, from any task. Clones are cheap, and
/// none keeps the feed running.
#[derive(Clone)]
pub struct FeedHandle(pub(crate) Arc<Context>);

impl FeedHandle {
    /// The feed's name.
    pub fn name(&self) -> &str {
        &self.0.name
    }

    /// The health of the feed and of each shard's stream, as last known. It asks no server.
    pub fn health(&self) -> FeedHealth {
        self.0.health()
    }

    /// Stops reading and ends the feed's stream, waits up to 10 s for the events that have been
    /// handed out to be acknowledged, and then takes up to 5 s to checkpoint and release each shard.
    ///
    /// # Errors
    /// If some events were not acknowledged, or the store did not take a checkpoint. They will come
    /// again, unless the store has never taken one for their shard.
    ///
    /// # Cancellation
    /// The shutdown goes on. Call it again to wait for its end.
    pub async fn shutdown(&self) -> Result<(), FeedError> {
        self.0.begin_shutdown();
        self.0.stopped.cancelled().await;
        self.0.unclean.lock().clone().map_or(Ok(()), Err)
    }
}

impl From<&FeedHandle> for Arc<dyn MonitoredFeed> {
    fn from(handle: &FeedHandle) -> Self {
        handle.0.clone()
    }
}

impl fmt::Debug for FeedHandle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("FeedHandle")
            .field("name", &self.0.name)
            .field("instance", &self.0.instance)
            .finish_non_exhaustive()
    }
}
