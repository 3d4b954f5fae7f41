//! Finds the least of several rows, and finds it again each time that one is replaced.
//!
//! That takes one comparison per level of the tree, where a binary heap takes two. It also has no
//! branch on their outcomes, which a processor cannot predict when shards' rows interleave.

use std::{cmp::Ordering, hint::select_unpredictable};

pub(super) struct Tournament<T, C> {
    compare: C,
    /// A power of two of them, so that in every match the left seat is the earlier one.
    seats: Vec<Option<T>>,
    /// The seat that wins at each node. The root is node 1, node `n` is the match between `2n` and
    /// `2n + 1`, and the second half are the seats themselves.
    winners: Vec<usize>,
}

impl<T, C: FnMut(&T, &T) -> Ordering> Tournament<T, C> {
    pub(super) fn new(compare: C) -> Self {
        Self {
            compare,
            seats: Vec::new(),
            winners: Vec::new(),
        }
    }

    /// Seats the rows in the order given. Of equal rows, the earlier seat wins.
    pub(super) fn start(&mut self, rows: impl Iterator<Item = T>) {
        self.seats = rows.map(Some).collect();
        let size = self.seats.len().next_power_of_two();
        self.seats.resize_with(size, || None);
        self.winners = (0..size).chain(0..size).collect();
        (1..size).rev().for_each(|node| self.play(node));
    }

    /// The seat of the least row, while any row is left.
    #[inline]
    pub(super) fn leader(&self) -> Option<usize> {
        let seat = *self.winners.get(1)?;
        self.seats[seat].is_some().then_some(seat)
    }

    /// Whether `row` sorts before the one in `seat`.
    #[inline]
    pub(super) fn precedes(&mut self, row: &T, seat: usize) -> bool {
        let seated = self.seats[seat].as_ref();
        seated.is_some_and(|seated| (self.compare)(row, seated).is_lt())
    }

    /// Whether the row in `seat` and then `rest` are in order. It stops at the first that is not.
    pub(super) fn leads(&mut self, seat: usize, mut rest: impl Iterator<Item = T>) -> bool {
        let mut latest = None;
        rest.all(|row| {
            let before = latest.as_ref().or(self.seats[seat].as_ref());
            let in_order = before.is_none_or(|before| (self.compare)(&row, before).is_ge());
            latest = Some(row);
            in_order
        })
    }

    /// Takes the row from `seat`, and puts `next` there.
    #[inline]
    pub(super) fn replace(&mut self, seat: usize, next: Option<T>) -> Option<T> {
        let row = std::mem::replace(&mut self.seats[seat], next);
        self.climb(seat);
        row
    }

    /// Replays the matches from `seat` to the root. It does what `play` would at each, but keeps
    /// the winner at hand, so that no match waits to read back the one before.
    #[inline]
    fn climb(&mut self, mut seat: usize) {
        let (seats, winners) = (&self.seats[..], &mut self.winners[..]);
        let mut node = seats.len() + seat;
        let Some(mut best) = seats[seat].as_ref() else {
            return (1..=node.ilog2()).for_each(|level| self.play(node >> level));
        };
        while node > 1 {
            let rival = winners[node ^ 1];
            if let Some(row) = &seats[rival] {
                let (order, rival_is_left) = ((self.compare)(row, best), node % 2 == 1);
                let rival_wins = order.is_lt() | (order.is_eq() & rival_is_left);
                seat = select_unpredictable(rival_wins, rival, seat);
                best = select_unpredictable(rival_wins, row, best);
            }
            node /= 2;
            winners[node] = seat;
        }
    }

    fn play(&mut self, node: usize) {
        let (left, right) = (self.winners[2 * node], self.winners[2 * node + 1]);
        let right_wins = match (&self.seats[left], &self.seats[right]) {
            (Some(left), Some(right)) => (self.compare)(right, left).is_lt(),
            (left, _) => left.is_none(),
        };
        self.winners[node] = select_unpredictable(right_wins, right, left);
    }
}
