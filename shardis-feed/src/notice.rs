//! What a feed hands over in place of a change.

use std::fmt;

/// Changes of a shard have been lost, or what was watched is gone: whatever was built from that
/// shard must be built again.
///
/// The feed fixed the place where it goes on before it gave this notice, so a copy that is read
/// after the notice has no hole. The shard is stale until the notice, and any rescan, has been
/// acknowledged.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Resync {
    pub(crate) reason: ResyncReason,
    pub(crate) rescans: bool,
}

impl Resync {
    /// What happened.
    pub fn reason(&self) -> ResyncReason {
        self.reason
    }

    /// Whether the feed now sends all of the shard's documents.
    pub fn rescans(&self) -> bool {
        self.rescans
    }
}

impl fmt::Display for Resync {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self.reason {
            ResyncReason::HistoryLost => "the shard no longer has the changes since the checkpoint",
            ResyncReason::Invalidated => "what the feed watches was dropped or renamed",
        })
    }
}

/// Why a shard must be read afresh.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum ResyncReason {
    /// The server may not have the changes since the feed's position: its oplog is too short, or
    /// it has been restored or replaced.
    HistoryLost,
    /// The collection or database was dropped or renamed.
    Invalidated,
}

/// An event that does not fit the feed's type. It must be acknowledged like any other.
#[derive(Clone, PartialEq, Eq)]
pub struct Undecodable {
    pub(crate) bytes: Vec<u8>,
    pub(crate) cause: String,
}

impl Undecodable {
    /// The event as the server sent it. From MongoDB, that is a BSON document.
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// Why it does not fit.
    pub fn cause(&self) -> &str {
        &self.cause
    }
}

impl fmt::Debug for Undecodable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Undecodable")
            .field("cause", &self.cause)
            .finish_non_exhaustive()
    }
}
