//! The resume tokens of a shard's latest events.

use std::collections::{HashSet, VecDeque};

use tokio::time::Instant;
use xxhash_rust::xxh3::xxh3_128;

use crate::FeedOptions;

/// Only a token tells events apart: the changes of one transaction share all else. It is kept as a
/// 128-bit hash, since it holds the document's key and so has no bound of its own.
#[derive(Default)]
pub(super) struct Duplicates {
    known: HashSet<u128>,
    oldest_first: VecDeque<(u128, Instant)>,
}

impl Duplicates {
    /// Remembers a token, and says whether it is new.
    pub(super) fn admit(&mut self, token: &[u8], now: Instant, options: &FeedOptions) -> bool {
        self.forget_while(|_, seen| now - seen >= options.duplicate_window);
        let hash = xxh3_128(token);
        let is_new = self.known.insert(hash);
        if is_new {
            self.oldest_first.push_back((hash, now));
            self.forget_while(|count, _| count > options.duplicate_events);
        }
        is_new
    }

    fn forget_while(&mut self, too_much: impl Fn(usize, Instant) -> bool) {
        while let Some(&(hash, seen)) = self.oldest_first.front()
            && too_much(self.oldest_first.len(), seen)
        {
            self.oldest_first.pop_front();
            self.known.remove(&hash);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn ten_thousand_tokens_are_kept_for_three_minutes() {
        let (mut seen, start, options) = (
            Duplicates::default(),
            Instant::now(),
            FeedOptions::default(),
        );
        let mut admit = |number: u32, seconds| {
            let now = start + Duration::from_secs(seconds);
            seen.admit(&number.to_le_bytes(), now, &options)
        };
        assert!((0..=10_000).all(|number| admit(number, 0)));
        assert!((1..=10_000).all(|number| !admit(number, 179)));
        assert!(admit(0, 179), "the oldest made room");
        assert!(admit(10_000, 180));
        assert_eq!(seen.known.len(), 2);
    }
}
