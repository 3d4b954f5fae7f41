//! Keeps merges from blocking each other.
//!
//! A merge needs a slot on every shard at once, and keeps those that it has while it queues for the
//! rest. Queues are first come, first served, so that is safe while merges come to every node in one
//! order; but threads, retries and `max_concurrency` upset it. So a merge that queues behind a
//! younger one lays a claim to the node, and a younger one that is itself queued somewhere gives up
//! its slot there. The oldest always gets through.

use std::{
    collections::BTreeSet,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
};

use parking_lot::Mutex;
use tokio::sync::{Notify, futures::OwnedNotified};

use crate::topology::Node;

/// A merge's number; the lower, the older.
pub(crate) type Serial = u64;

#[derive(Default)]
pub(crate) struct Precedence {
    merges: AtomicU64,
    /// Each is a node's address, and the merge that waits for it.
    claims: Mutex<BTreeSet<(usize, Serial)>>,
    claimed: Arc<Notify>,
}

/// Withdraws a claim when dropped.
pub(super) struct Claim<'a>(&'a Precedence, (usize, Serial));

fn address<B>(node: &Node<B>) -> usize {
    std::ptr::from_ref(node).addr()
}

impl Precedence {
    pub(crate) fn next_serial(&self) -> Serial {
        self.merges.fetch_add(1, SeqCst)
    }

    /// Before a merge takes or queues for a slot.
    pub(super) fn arrive<B>(node: &Node<B>, merge: Serial) {
        node.youngest_merge.fetch_max(merge, SeqCst);
    }

    /// Once a merge has its place in a queue.
    pub(super) fn claim<B>(&self, node: &Node<B>, merge: Serial) -> Option<Claim<'_>> {
        (node.youngest_merge.load(SeqCst) > merge).then(|| {
            let claim = (address(node), merge);
            self.claims.lock().insert(claim);
            self.claimed.notify_waiters();
            Claim(self, claim)
        })
    }

    /// Ends at the next claim after this call.
    pub(crate) fn next_claim(&self) -> OwnedNotified {
        self.claimed.clone().notified_owned()
    }

    pub(crate) fn has_claims(&self) -> bool {
        !self.claims.lock().is_empty()
    }

    /// Whether a merge older than this one has a claim to the node.
    pub(crate) fn is_claimed<B>(&self, node: &Node<B>, merge: Serial) -> bool {
        let older = (address(node), 0)..(address(node), merge);
        self.claims.lock().range(older).next().is_some()
    }
}

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        self.0.claims.lock().remove(&self.1);
    }
}
