//! The two orders in which a stream can give its rows.

use std::{
    cmp::Ordering,
    task::{Context, Poll, ready},
};

use super::lanes::Supply;

pub(crate) trait Order<T> {
    /// The next row, or `None` once the lanes have ended or failed. `last` says that no row will
    /// be asked for after this one.
    fn poll(
        &mut self,
        lanes: &mut impl Supply<T>,
        last: bool,
        cx: &mut Context<'_>,
    ) -> Poll<Option<T>>;
}

/// As they arrive. A lane that has given a row goes to the back of the line.
pub(crate) struct Arrival;

impl<T> Order<T> for Arrival {
    fn poll(
        &mut self,
        lanes: &mut impl Supply<T>,
        _: bool,
        cx: &mut Context<'_>,
    ) -> Poll<Option<T>> {
        while let Some((place, row)) = ready!(lanes.poll(cx)) {
            if row.is_some() {
                lanes.want(place);
                return Poll::Ready(row);
            }
            lanes.start_another();
        }
        Poll::Ready(None)
    }
}

/// A k-way merge.
///
/// A row is given only once its shard's next one has come, so that the two can be compared
/// without cloning either.
pub(crate) struct Sorted<T, C> {
    compare: C,
    /// Each lane's next row. Once `merging`, a binary heap with the least at the top.
    heads: Vec<Head<T>>,
    merging: bool,
    /// The top's lane has been asked for its next row.
    asked: bool,
}

struct Head<T> {
    row: T,
    place: u32,
    /// The order of its shard's id, which breaks ties.
    rank: u32,
}

impl<T, C: FnMut(&T, &T) -> Ordering> Sorted<T, C> {
    pub(crate) fn new(compare: C) -> Self {
        Self {
            compare,
            heads: Vec::new(),
            merging: false,
            asked: false,
        }
    }

    /// Waits for the first row of every lane.
    fn fill(&mut self, lanes: &mut impl Supply<T>, cx: &mut Context<'_>) -> Poll<()> {
        while let Some((place, row)) = ready!(lanes.poll(cx)) {
            let (place, rank) = (place as u32, 0);
            self.heads.extend(row.map(|row| Head { row, place, rank }));
            lanes.start_another();
        }
        self.heads
            .sort_by_key(|head| lanes.shard(head.place as usize));
        for (rank, head) in (0..).zip(&mut self.heads) {
            head.rank = rank;
        }
        for at in (0..self.heads.len() / 2).rev() {
            self.sink(at);
        }
        self.merging = true;
        Poll::Ready(())
    }

    #[inline]
    fn precedes(&mut self, a: usize, b: usize) -> bool {
        let (a, b) = (&self.heads[a], &self.heads[b]);
        (self.compare)(&a.row, &b.row)
            .then(a.rank.cmp(&b.rank))
            .is_lt()
    }

    #[inline]
    fn sink(&mut self, mut at: usize) {
        while 2 * at + 1 < self.heads.len() {
            let left = 2 * at + 1;
            let right_first = left + 1 < self.heads.len() && self.precedes(left + 1, left);
            let child = left + usize::from(right_first);
            if !self.precedes(child, at) {
                return;
            }
            self.heads.swap(at, child);
            at = child;
        }
    }
}

impl<T, C: FnMut(&T, &T) -> Ordering> Order<T> for Sorted<T, C> {
    #[inline]
    fn poll(
        &mut self,
        lanes: &mut impl Supply<T>,
        last: bool,
        cx: &mut Context<'_>,
    ) -> Poll<Option<T>> {
        if !self.merging {
            ready!(self.fill(lanes, cx));
        }
        let Some(top) = self.heads.first_mut().filter(|_| !lanes.is_lost()) else {
            return Poll::Ready(None);
        };
        if !last && !std::mem::replace(&mut self.asked, true) {
            lanes.want(top.place as usize);
        }
        let next = if last { None } else { ready!(lanes.poll(cx)) };
        self.asked = false;
        let row = match next {
            Some((place, Some(next))) if (self.compare)(&next, &top.row).is_lt() => {
                lanes.out_of_order(place);
                return Poll::Ready(None);
            }
            Some((_, Some(next))) => std::mem::replace(&mut top.row, next),
            _ => self.heads.swap_remove(0).row,
        };
        self.sink(0);
        Poll::Ready(Some(row))
    }
}
