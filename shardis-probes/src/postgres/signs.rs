//! Errors that may mean that a node's connections are out of date, and may be the caller's own.

use std::{
    collections::VecDeque,
    hash::{DefaultHasher, Hash, Hasher},
    time::Duration,
};

use parking_lot::Mutex;
use tokio::time::Instant;

const KEPT: usize = 16;

/// The signs that were lately acted on, and until when each is passed over. Or a mistake in one
/// query would have all connections replaced at every call.
#[derive(Default)]
pub(super) struct Signs(Mutex<VecDeque<(u64, Instant)>>);

impl Signs {
    /// Whether to act on this one. If so, it is passed over for `pause`.
    pub(super) fn is_news(&self, sign: &str, pause: Duration) -> bool {
        let (mut hasher, now) = (DefaultHasher::new(), Instant::now());
        sign.hash(&mut hasher);
        let (sign, mut all) = (hasher.finish(), self.0.lock());
        all.retain(|(_, until)| now < *until);
        let is_news = all.len() < KEPT && all.iter().all(|(known, _)| *known != sign);
        if is_news {
            all.push_back((sign, now + pause));
        }
        is_news
    }
}
