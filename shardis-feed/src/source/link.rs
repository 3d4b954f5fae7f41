//! What a feed asks of one server.

use std::sync::Arc;

use async_trait::async_trait;
use shardis_core::Backend;

use crate::position::{Lineage, Place, Position};

/// A store whose changes can be followed.
pub(crate) trait Tail: Backend + Sized {
    /// What to follow, and how.
    type Watch: Default + Send + Sync + 'static;

    /// The collection that is followed, or none for all of them.
    fn collection(watch: &Self::Watch) -> Option<&str>;

    /// Whether these bytes, from a store, have the shape of one of its resume tokens.
    fn is_token(bytes: &[u8]) -> bool;

    /// A link to this node that asks for `batch` events at a time. It connects at its first use.
    fn link(&self, watch: &Arc<Self::Watch>, batch: usize) -> Box<dyn Link>;
}

/// It is thrown away after any trouble or cancellation, and so need not recover from either.
#[async_trait]
pub(crate) trait Link: Send {
    /// The position just after all that has been written.
    async fn now(&mut self) -> Result<Place, Trouble>;

    /// Opens a cursor on the changes from a place, unless the history may not run through it.
    async fn open(&mut self, from: &Place) -> Result<(), Trouble>;

    /// The cursor's next changes. It waits about a second for some.
    async fn read(&mut self) -> Result<Batch, Trouble>;

    /// The next documents, shaped as inserts and no older than `as_of`; or none at their end.
    async fn scan(
        &mut self,
        as_of: &Position,
        from: &mut Bookmark,
    ) -> Result<Vec<Vec<u8>>, Trouble>;
}

/// Times are the server's, in seconds.
#[derive(Default)]
pub(crate) struct Batch {
    pub(crate) changes: Vec<RawChange>,
    /// How far the server has looked, which may be well past the last change.
    pub(crate) mark: Option<Position>,
    pub(crate) marked_at: Option<u32>,
    pub(crate) sent_at: Option<u32>,
    /// What was watched is gone. The mark is then just after that.
    pub(crate) invalidated: bool,
    /// Of the history that all this is from.
    pub(crate) lineage: Option<Arc<Lineage>>,
}

pub(crate) struct RawChange {
    pub(crate) token: Arc<[u8]>,
    pub(crate) bytes: Vec<u8>,
    pub(crate) written_at: Option<u32>,
}

/// How far a scan has got, so that another link can go on with it.
#[derive(Default)]
pub(crate) struct Bookmark {
    pub(crate) collection: String,
    pub(crate) last_document: Option<Vec<u8>>,
    pub(crate) collection_done: bool,
}

/// A failure, classed by what to do about it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Trouble {
    Retryable(String),
    /// Trying again is of no use until a person has changed something.
    Terminal(String),
    /// The position is of no more use.
    HistoryLost,
}
