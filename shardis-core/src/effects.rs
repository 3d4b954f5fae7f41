//! Whether a write's closure has changed anything so far.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

tokio::task_local! {
    static CURRENT: Effects;
}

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

    /// Counts a request of the write whose closure is being polled, if there is one. It is for a
    /// driver's callback, where the lease itself cannot see its requests.
    pub fn count_current() {
        let _ = CURRENT.try_with(|effects| effects.0.fetch_add(1, Relaxed));
    }

    /// Runs a write's closure, with these as the current ones.
    #[doc(hidden)]
    pub async fn over<F: Future>(effects: Option<Self>, work: F) -> F::Output {
        match effects {
            Some(effects) => CURRENT.scope(effects, work).await,
            None => work.await,
        }
    }

    /// How many requests may have been applied.
    pub fn count(&self) -> usize {
        self.0.load(Relaxed)
    }
}

impl PendingEffect<'_> {
    /// The request has surely changed nothing.
    pub fn withdraw(self) {
        self.0.0.fetch_sub(1, Relaxed);
    }
}
