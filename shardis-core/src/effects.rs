//! Whether a write's closure has changed anything so far.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

/// Counts the requests of one write that may have been applied. See
/// [`Backend::effects`](crate::Backend::effects). Clones share the count.
#[derive(Debug, Clone, Default)]
pub struct Effects(Arc<AtomicUsize>);

/// A request that counts as applied unless this is withdrawn, so also if its future is dropped.
#[derive(Debug)]
pub struct PendingEffect<'a>(&'a Effects);

impl Effects {
    /// For a request that is about to be sent.
    pub fn pending(&self) -> PendingEffect<'_> {
        self.0.fetch_add(1, Relaxed);
        PendingEffect(self)
    }

    /// Whether any request may have been applied.
    pub fn any(&self) -> bool {
        self.0.load(Relaxed) > 0
    }
}

impl PendingEffect<'_> {
    /// The request has surely changed nothing.
    pub fn withdraw(self) {
        self.0.0.fetch_sub(1, Relaxed);
    }
}
