//! The error of a feed.

use std::fmt;

use shardis_core::ShardId;

/// Something about one shard that needs a person. The feed goes on with its other shards.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct FeedError {
    kind: FeedErrorKind,
    shard: ShardId,
    message: String,
}

/// What a [`FeedError`] is about.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum FeedErrorKind {
    /// The shard refuses the feed as it is configured: a wrong password, a missing privilege, a bad
    /// pipeline, a server that is no replica set. The supervisor tries again later.
    Config,
    /// The supervisor has stopped trying. It starts again if the cluster sees the shard recover.
    GaveUp,
    /// The shard has no checkpoint, and the feed was started with [`Start::Fail`](crate::Start).
    NoCheckpoint,
    /// The shard's checkpoint cannot be read, or is another feed's. It is left as it is, and the
    /// shard is read once it has been mended or deleted.
    BadCheckpoint,
    /// A shutdown could not save the shard's last checkpoint, so some events will come again.
    Unsaved,
    /// A shutdown left events unacknowledged, which will come again.
    Unacknowledged,
}

impl FeedError {
    pub(crate) fn new(kind: FeedErrorKind, feed: &str, shard: &ShardId, cause: &str) -> Self {
        Self {
            kind,
            shard: shard.clone(),
            message: format!("feed {feed}, shard {shard}: {cause}"),
        }
    }

    /// What it is about.
    pub fn kind(&self) -> FeedErrorKind {
        self.kind
    }

    /// The shard that it concerns.
    pub fn shard(&self) -> &ShardId {
        &self.shard
    }
}

impl fmt::Display for FeedError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for FeedError {}
