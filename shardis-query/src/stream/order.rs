//! The two orders in which a stream can give its rows.

use std::{
    cmp::Ordering,
    collections::BTreeMap,
    iter,
    task::{Context, Poll, ready},
};

use super::{supply::Supply, tournament::Tournament};

pub(crate) trait Order<T> {
    /// Whether it needs every lane open at once.
    const IS_MERGE: bool;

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
    const IS_MERGE: bool = false;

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
    /// The first rows that have come, with their lanes, until `merging`.
    firsts: BTreeMap<usize, T>,
    /// Each lane's next row, seated in order of shard id, which breaks ties.
    heads: Tournament<T, C>,
    /// The lane of each seat.
    places: Vec<usize>,
    merging: bool,
    /// The leader's lane has been asked for its next row, and is being waited on.
    asked: bool,
    /// How many rows of each lane are looked at beyond the limit.
    reach: usize,
}

impl<T, C: FnMut(&T, &T) -> Ordering> Sorted<T, C> {
    /// `rows` is how many each shard is to return: the offset and the limit.
    pub(crate) fn new(compare: C, rows: usize) -> Self {
        Self {
            reach: rows.clamp(16, 1024),
            firsts: BTreeMap::new(),
            heads: Tournament::new(compare),
            places: Vec::new(),
            merging: false,
            asked: false,
        }
    }

    /// Waits for the first row of every lane.
    #[cold]
    fn fill(&mut self, lanes: &mut impl Supply<T>, cx: &mut Context<'_>) -> Poll<()> {
        loop {
            match lanes.poll(cx) {
                Poll::Ready(Some((place, row))) => {
                    self.firsts.extend(row.map(|row| (place, row)));
                    lanes.start_another();
                }
                Poll::Ready(None) => break,
                Poll::Pending => {
                    let closed = lanes.give_way(cx);
                    if closed.is_empty() {
                        return Poll::Pending;
                    }
                    closed
                        .iter()
                        .for_each(|place| drop(self.firsts.remove(place)));
                }
            }
        }
        let mut firsts = Vec::from_iter(std::mem::take(&mut self.firsts));
        firsts.sort_by_key(|(place, _)| lanes.shard(*place));
        self.places = firsts.iter().map(|(place, _)| *place).collect();
        self.heads.start(firsts.into_iter().map(|(_, row)| row));
        self.merging = true;
        Poll::Ready(())
    }

    /// Before the last row: fails the stream if rows that have come, and will not be given, are out
    /// of order. A row that sorts too late holds back its whole shard, and only those after it tell.
    #[cold]
    fn is_rest_in_order(&mut self, lanes: &mut impl Supply<T>) -> bool {
        for (seat, &place) in self.places.iter().enumerate() {
            let rest = iter::from_fn(|| lanes.peek(place)).take(self.reach);
            if !self.heads.leads(seat, rest) {
                lanes.out_of_order(place);
                return false;
            }
        }
        true
    }
}

impl<T, C: FnMut(&T, &T) -> Ordering> Order<T> for Sorted<T, C> {
    const IS_MERGE: bool = true;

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
        let Some(seat) = self.heads.leader().filter(|_| !lanes.is_lost()) else {
            return Poll::Ready(None);
        };
        let place = self.places[seat];
        let next = if last {
            if !self.is_rest_in_order(lanes) {
                return Poll::Ready(None);
            }
            None
        } else if !self.asked
            && let Poll::Ready(next) = lanes.pull(place)
        {
            next
        } else {
            self.asked = true;
            let next = ready!(lanes.poll(cx));
            self.asked = false;
            next.and_then(|(_, row)| row)
        };
        if next
            .as_ref()
            .is_some_and(|next| self.heads.precedes(next, seat))
        {
            lanes.out_of_order(place);
            return Poll::Ready(None);
        }
        Poll::Ready(self.heads.replace(seat, next))
    }
}
