//! One shard's next rows, and what to ask it for them.

use std::{cmp::Ordering, collections::VecDeque};

use shardis_core::ShardId;

use super::bookmark::{Bookmark, Position};
use crate::{Error, ErrorKind};

/// How many rows one shard may pass over on its way to a tie. Without a bound, a forged cursor
/// could have every shard read its whole table.
const MOST_PASSED: usize = 100_000;
/// The count doubles up to this while rows are being passed over.
const LONGEST_STRIDE: usize = 1024;

/// The order of a listing.
pub(crate) struct Order<C, G> {
    pub(crate) compare: C,
    pub(crate) key: G,
}

/// The rows that follow a shard's position: one more than fits in a page, or all that there are.
/// So a shard that has none left after the page has none at all.
pub(crate) struct Batch<K, T> {
    pub(super) rank: usize,
    pub(super) rows: VecDeque<(K, T)>,
    /// The key of the last row that was passed over.
    pub(super) passed: Option<K>,
    /// Rows before this key are passed over: they were written behind the listing.
    tie: Option<K>,
    after: Option<K>,
    count: usize,
    wanted: usize,
    received: usize,
}

impl<K: Clone, T> Batch<K, T> {
    pub(crate) fn new(bookmark: &Bookmark<K>, rank: usize, size: usize) -> Self {
        let (after, tie) = match bookmark.of(rank) {
            Position::InTie {
                key,
                rank: given,
                floor,
            } if rank > *given => (floor.key(), Some(key)),
            position => (position.key(), None),
        };
        Self {
            rank,
            rows: VecDeque::new(),
            passed: None,
            tie: tie.cloned(),
            after: after.cloned(),
            count: size + 1,
            wanted: size + 1,
            received: 0,
        }
    }

    pub(crate) fn held(&self) -> usize {
        self.rows.len()
    }

    /// The key and the count to give the shard's query next.
    pub(super) fn question(&self) -> (Option<K>, usize) {
        (self.after.clone(), self.count)
    }

    /// Takes in the answer to the [`question`](Self::question), and says if another is needed.
    pub(super) fn receive(
        &mut self,
        rows: Vec<T>,
        shard: &ShardId,
        order: &Order<impl Fn(&K, &K) -> Ordering, impl Fn(&T) -> K>,
        max_rows: usize,
    ) -> Result<bool, Error> {
        let (is_first, is_full) = (self.received == 0, rows.len() >= self.count);
        for row in rows {
            let key = (order.key)(&row);
            self.received += 1;
            let previous = self.last_key().or(self.after.as_ref());
            match previous.map(|previous| (order.compare)(previous, &key)) {
                Some(Ordering::Greater) => {
                    return Err(Error::out_of_order(shard, self.received as u64));
                }
                Some(Ordering::Equal) => return Err(repeated(shard, self.received)),
                _ => {}
            }
            self.tie.take_if(|tie| (order.compare)(&key, tie).is_ge());
            match self.tie {
                Some(_) => self.passed = Some(key),
                None => self.rows.push_back((key, row)),
            }
        }
        if self.received - self.rows.len() > MOST_PASSED {
            return Err(too_far(shard));
        }
        if !is_first {
            // What a long stride brought beyond the page must not count toward `max_rows`.
            self.rows.truncate(self.wanted);
        }
        if !is_full || self.rows.len() >= self.wanted {
            return Ok(false);
        }
        self.after = self.last_key().cloned();
        self.count = match self.tie {
            Some(_) => {
                let stride = self.count.saturating_mul(2).min(LONGEST_STRIDE);
                stride.min(max_rows).max(self.wanted)
            }
            None => self.wanted,
        };
        Ok(true)
    }

    fn last_key(&self) -> Option<&K> {
        let kept = self.rows.back().map(|(key, _)| key);
        kept.or(self.passed.as_ref())
    }
}

fn repeated(shard: &ShardId, row: usize) -> Error {
    let message = format!(
        "row {row} of shard {shard} repeats the sort key before it, so paging would lose or \
         repeat rows; end the key with a unique column, and ask for rows strictly after the \
         position"
    );
    Error::new(ErrorKind::OutOfOrder, message).on(shard)
}

fn too_far(shard: &ShardId) -> Error {
    let message = format!(
        "shard {shard} has more than {MOST_PASSED} new rows just before the tied key at which the \
         cursor stands; start again from the first page"
    );
    Error::new(ErrorKind::TooManyRows, message).on(shard)
}
