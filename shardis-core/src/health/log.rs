//! How far a shard's primary was at each of its probes, to measure its replicas against.
//!
//! A replica alone cannot tell an idle primary from a link that has died in silence.

use std::{
    collections::{HashMap, VecDeque},
    sync::{Arc, Weak},
    time::Duration,
};

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::{Position, ShardId};

const MOST_MARKS: usize = 256;

/// The logs of a tracker's shards, whose nodes are `N`.
pub(super) struct Logs<N>(Mutex<HashMap<ShardId, Weak<Mutex<Log<N>>>>>);

pub(super) struct Log<N> {
    pub(super) primary: Weak<N>,
    term: u64,
    marks: VecDeque<Mark>,
}

struct Mark {
    offset: u64,
    /// The primary had got this far by then.
    reached: Instant,
    /// It had written nothing further by then.
    stood: Instant,
}

/// What the marks say of a replica.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Distance {
    /// It has all that was written before this moment.
    pub(super) has_until: Option<Instant>,
    /// It lacks something that was written at least this long ago.
    pub(super) lacks_for: Option<Duration>,
}

impl<N> Logs<N> {
    pub(super) fn new() -> Self {
        Self(Mutex::default())
    }

    pub(super) fn of(&self, shard: &ShardId) -> Arc<Mutex<Log<N>>> {
        let mut all = self.0.lock();
        all.get(shard).and_then(Weak::upgrade).unwrap_or_else(|| {
            if all.len() == all.capacity() {
                all.retain(|_, log| log.strong_count() > 0);
            }
            let log = Arc::new(Mutex::new(Log {
                primary: Weak::new(),
                term: 0,
                marks: VecDeque::new(),
            }));
            all.insert(shard.clone(), Arc::downgrade(&log));
            log
        })
    }
}

impl<N> Log<N> {
    /// Takes in a probe of a primary that ran from `began` to `ended`.
    pub(super) fn note(&mut self, node: &Arc<N>, at: Position, began: Instant, ended: Instant) {
        let is_same = std::ptr::eq(self.primary.as_ptr(), Arc::as_ptr(node));
        let last = self.marks.back().map(|mark| mark.offset);
        if !is_same || at.term() != self.term || last > Some(at.offset()) {
            (self.primary, self.term) = (Arc::downgrade(node), at.term());
            self.marks.clear();
        }
        match self.marks.back_mut() {
            Some(last) if last.offset == at.offset() => last.stood = began,
            _ => self.marks.push_back(Mark {
                offset: at.offset(),
                reached: ended,
                stood: began,
            }),
        }
        if self.marks.len() > MOST_MARKS {
            // With fewer marks, both bounds are looser and still hold.
            let mut keep = false;
            self.marks.retain(|_| {
                keep = !keep;
                keep
            });
        }
    }

    /// For a replica that was at `offset` at some time after `asked`.
    pub(super) fn distance(&self, offset: u64, asked: Instant) -> Distance {
        let had = self.marks.partition_point(|mark| mark.offset <= offset);
        let last_had = had.checked_sub(1).and_then(|at| self.marks.get(at));
        let first_lacked = self.marks.get(had);
        Distance {
            has_until: last_had.map(|mark| mark.stood),
            lacks_for: first_lacked.and_then(|mark| asked.checked_duration_since(mark.reached)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bounds_hold_in_bounded_memory_however_far_behind_a_replica_is() {
        let (node, start) = (Arc::new(()), Instant::now());
        let (log, at) = (Logs::new().of(&"a".into()), |s| {
            start + Duration::from_secs(s)
        });
        let mut log = log.lock();
        for second in 0..10_000 {
            log.note(&node, Position::new(1, second / 2), at(second), at(second));
            assert!(log.marks.len() <= MOST_MARKS);
        }
        for offset in [0, 2_500, 4_998] {
            let found = log.distance(offset, at(10_000));
            assert!(found.has_until.unwrap() <= at(offset * 2 + 1));
            assert!(found.lacks_for.unwrap().as_secs() <= 10_000 - offset * 2 - 2);
        }
        let level = log.distance(4_999, at(10_000));
        assert_eq!((level.has_until, level.lacks_for), (Some(at(9_999)), None));
    }
}
