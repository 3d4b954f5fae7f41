//! Which of a shard's nodes a read would rather have.

/// Which of a shard's nodes may serve a read. Among equals, a healthy node comes before a degraded
/// one, and then the one with the least load and latency.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ReadPreference {
    /// The primary, or nothing. The read sees every acknowledged write.
    PrimaryOnly,
    /// The primary, and a replica when the primary cannot serve, or is in a worse state.
    #[default]
    PreferPrimary,
    /// A healthy replica, and the primary when there is none.
    PreferReplica,
    /// Whichever node is best placed.
    Any,
}
