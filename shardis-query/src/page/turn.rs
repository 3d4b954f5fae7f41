//! Making a page of the shards' rows, and moving the bookmark past it.

use std::cmp::Ordering;

use super::{
    batch::Batch,
    bookmark::{Bookmark, Floor, Position},
};

/// What a page holds.
pub(crate) struct Turned<T> {
    pub(crate) rows: Vec<T>,
    pub(crate) late: usize,
    /// Whether a shard that answered has more.
    pub(crate) has_more: bool,
}

/// A shard that has no batch stays where it is.
pub(crate) fn turn<T, K: Clone>(
    bookmark: &mut Bookmark<K>,
    mut batches: Vec<Batch<K, T>>,
    size: usize,
    compare: impl Fn(&K, &K) -> Ordering,
) -> Turned<T> {
    batches.sort_by_key(|batch| batch.rank);
    let (mut rows, mut keys, mut last_rank) = (Vec::new(), Vec::new(), 0);
    while rows.len() < size
        && let Some((key, rank, row)) = pop_least(&mut batches, &compare)
    {
        rows.push(row);
        keys.push(key);
        last_rank = rank;
    }
    let late = bookmark.furthest().key().map_or(0, |furthest| {
        let is_late = |key: &&K| compare(key, furthest).is_lt();
        keys.iter().take_while(is_late).count()
    });

    if let Some(key) = keys.pop() {
        let mut heads = batches.iter().filter_map(head);
        let end = if heads.any(|(next, _)| compare(next, &key).is_eq()) {
            let passed = batches.iter().filter_map(|batch| batch.passed.as_ref());
            let stored = bookmark.positions.iter().flat_map(Position::keys);
            let floor = floor(&key, keys.iter().chain(passed).chain(stored), &compare);
            let rank = last_rank;
            Position::InTie { key, rank, floor }
        } else {
            Position::After(key)
        };
        advance(bookmark, end, &batches, &compare);
    }
    Turned {
        rows,
        late,
        has_more: batches.iter().any(|batch| !batch.rows.is_empty()),
    }
}

fn head<K, T>(batch: &Batch<K, T>) -> Option<(&K, usize)> {
    batch.rows.front().map(|(key, _)| (key, batch.rank))
}

/// Not a sort, which may panic on a comparison that is no total order. Of equal keys, `min_by`
/// keeps the first: that of the smaller shard id.
fn pop_least<K, T>(
    batches: &mut [Batch<K, T>],
    compare: impl Fn(&K, &K) -> Ordering,
) -> Option<(K, usize, T)> {
    let heads = batches.iter().enumerate();
    let heads = heads.filter_map(|(at, batch)| Some((at, head(batch)?.0)));
    let (at, _) = heads.min_by(|a, b| compare(a.1, b.1))?;
    let (key, row) = batches[at].rows.pop_front()?;
    Some((key, batches[at].rank, row))
}

/// Any key before the tie would do. The nearest leaves the fewest rows to pass over.
fn floor<'a, K: Clone + 'a>(
    tie: &K,
    known: impl Iterator<Item = &'a K>,
    compare: impl Fn(&K, &K) -> Ordering,
) -> Floor<K> {
    let earlier = known.filter(|key| compare(key, tie).is_lt());
    let nearest = earlier.max_by(|a, b| compare(a, b));
    nearest.cloned().map_or(Floor::Start, Floor::After)
}

/// Moves the shards that answered past `end`, where the page ended. A page of late rows ends behind
/// the common position, which never goes back.
fn advance<K, T>(
    bookmark: &mut Bookmark<K>,
    end: Position<K>,
    batches: &[Batch<K, T>],
    compare: &impl Fn(&K, &K) -> Ordering,
) {
    let end = bookmark.add(end);
    let is_behind_end = |bookmark: &Bookmark<K>, index: usize| {
        bookmark.positions[index].is_behind(&bookmark.positions[end], compare)
    };
    if is_behind_end(bookmark, bookmark.common) {
        bookmark.common = end;
    }
    for batch in batches {
        let has_caught_up =
            head(batch).is_none_or(|row| bookmark.furthest().precedes(row, compare));
        if has_caught_up {
            bookmark.shards[batch.rank] = bookmark.common;
        } else if is_behind_end(bookmark, bookmark.shards[batch.rank]) {
            bookmark.shards[batch.rank] = end;
        }
    }
}
