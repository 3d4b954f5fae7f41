//! When one of a node's connections last really failed.
//!
//! An I/O error out of a caller's closure may be of any file or socket. It is the node's only if a
//! connection of ours broke during the call.

use parking_lot::Mutex;
use tokio::time::Instant;

#[derive(Debug, Default)]
pub(crate) struct Breaks(Mutex<Option<Instant>>);

impl Breaks {
    pub(crate) fn note(&self) {
        let mut latest = self.0.lock();
        *latest = Some(Instant::now());
    }

    pub(crate) fn any_since(&self, since: Instant) -> bool {
        self.0.lock().is_some_and(|latest| latest >= since)
    }
}
