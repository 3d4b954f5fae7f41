//! Making a page of the shards' rows, and moving the bookmark past it.

use std::{cmp::Ordering, collections::VecDeque};

use shardis_core::ShardId;

use super::{Bookmark, Position};
use crate::{Error, ErrorKind};

/// One shard's rows after its position, with its place in the bookmark.
pub(crate) type Batch<'a, T> = (usize, &'a ShardId, Vec<T>);

/// The page's rows, and how many of them are late. Each shard was asked for one row more than
/// `size`, so one that has none left after the page has none at all.
pub(crate) fn turn<T, K: Clone>(
    bookmark: &mut Bookmark<K>,
    batches: Vec<Batch<'_, T>>,
    size: usize,
    compare: impl Fn(&K, &K) -> Ordering,
    key: impl Fn(&T) -> K,
) -> Result<(Vec<T>, usize), Error> {
    let mut queues = Vec::new();
    for (place, shard, rows) in batches {
        let rows: VecDeque<_> = rows.into_iter().map(|row| (key(&row), row)).collect();
        let keys = rows.iter().map(|(key, _)| key);
        check_order(shard, &bookmark.positions[place], keys, &compare)?;
        queues.push((place, rows));
    }
    queues.sort_by_key(|(place, _)| *place);

    let (mut page, mut late) = (Vec::new(), 0);
    while page.len() < size {
        // Not a sort, which may panic on a comparison that is no total order. Of equal keys,
        // `min_by` keeps the first: that of the smaller shard id.
        let heads = queues.iter().enumerate();
        let heads = heads.filter_map(|(at, (_, rows))| Some((at, &rows.front()?.0)));
        let least = heads.min_by(|a, b| compare(a.1, b.1)).map(|(at, _)| at);
        let Some((at, (key, row))) = least.and_then(|at| Some((at, queues[at].1.pop_front()?)))
        else {
            break;
        };
        match &bookmark.furthest {
            Position::After(furthest) if compare(&key, furthest).is_lt() => late += 1,
            _ => bookmark.furthest = Position::After(key.clone()),
        }
        bookmark.positions[queues[at].0] = Position::After(key);
        page.push(row);
    }
    for (place, _) in queues.iter().filter(|(_, rows)| rows.is_empty()) {
        bookmark.positions[*place] = Position::Finished;
    }
    Ok((page, late))
}

fn check_order<'a, K>(
    shard: &ShardId,
    position: &'a Position<K>,
    keys: impl Iterator<Item = &'a K>,
    compare: impl Fn(&K, &K) -> Ordering,
) -> Result<(), Error> {
    let mut previous = match position {
        Position::After(key) => Some(key),
        _ => None,
    };
    for (row, key) in (1..).zip(keys) {
        match previous.replace(key).map(|previous| compare(previous, key)) {
            Some(Ordering::Greater) => return Err(Error::out_of_order(shard, row)),
            Some(Ordering::Equal) => {
                let message = format!(
                    "row {row} of shard {shard} repeats the sort key before it, so paging would \
                     lose or repeat rows; end the key with a unique column, and ask for rows \
                     strictly after the position"
                );
                return Err(Error::new(ErrorKind::OutOfOrder, message).on(shard));
            }
            _ => {}
        }
    }
    Ok(())
}
