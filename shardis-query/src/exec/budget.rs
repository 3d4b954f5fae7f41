//! The allowance that hedges and retries share, so that they cannot feed an outage.

use std::{
    sync::atomic::{AtomicU32, Ordering::Relaxed},
    time::Duration,
};

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::options::Allowance;

/// What one extra attempt costs; a read earns its percentage.
const PRICE: u32 = 100;
/// Savings stop here, so that a long calm cannot pay for a storm.
const MOST_SAVED: u32 = 100 * PRICE;

#[derive(Default)]
pub(crate) struct Budget {
    saved: AtomicU32,
    /// The present second's start, and how much of the floor it has used.
    second: Mutex<Option<(Instant, u32)>>,
}

impl Budget {
    #[inline]
    pub(crate) fn earn(&self, allowance: Allowance) {
        // Read first: savings are full nearly always, and then no thread writes.
        if self.saved.load(Relaxed) < MOST_SAVED {
            self.saved.fetch_add(allowance.percent, Relaxed);
        }
    }

    /// Pays for one extra attempt, if it can.
    pub(crate) fn spend(&self, allowance: Allowance) -> bool {
        let paid = self
            .saved
            .fetch_update(Relaxed, Relaxed, |saved| saved.checked_sub(PRICE));
        if paid.is_ok() {
            return true;
        }
        let (mut second, now) = (self.second.lock(), Instant::now());
        second.take_if(|(start, _)| now - *start >= Duration::from_secs(1));
        let (_, used) = second.get_or_insert((now, 0));
        let allowed = *used < allowance.floor;
        *used += u32::from(allowed);
        allowed
    }
}
