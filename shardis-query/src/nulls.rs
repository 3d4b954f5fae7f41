//! Sort keys that put NULLs where a database does.

use std::cmp::Ordering;

use serde::{Deserialize, Serialize};

/// A nullable sort key in which `None` follows every value, as NULL does in Postgres.
///
/// It works in the comparison of [`stream_sorted_by`](crate::FanOut::stream_sorted_by), and as all
/// or part of the key of a [`page`](crate::FanOut::page). It is stored as its `Option` is.
///
/// | `order by` | Is the default of | Key |
/// |---|---|---|
/// | `x asc nulls last` | Postgres | `NullsLast(x)` |
/// | `x desc nulls first` | Postgres | `Reverse(NullsLast(x))` |
/// | `x asc nulls first` | SQLite, MongoDB | `NullsFirst(x)` |
/// | `x desc nulls last` | SQLite, MongoDB | `Reverse(NullsFirst(x))` |
///
/// [`Reverse`](std::cmp::Reverse) turns the whole order round, NULLs too, as `desc` does.
///
/// ```
/// # use shardis_query as shardis;
/// use std::cmp::Reverse;
///
/// use shardis::NullsLast;
///
/// // Postgres's `order by total desc, id`.
/// let key = |&(id, total): &(i64, Option<i64>)| (Reverse(NullsLast(total)), id);
///
/// let mut orders = [(1, Some(5)), (2, None), (3, Some(900))];
/// orders.sort_by(|a, b| key(a).cmp(&key(b)));
/// assert_eq!(orders, [(2, None), (3, Some(900)), (1, Some(5))]);
/// ```
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct NullsLast<T>(pub Option<T>);

impl<T> NullsLast<T> {
    fn sort_key(&self) -> (bool, &Option<T>) {
        (self.0.is_none(), &self.0)
    }
}

impl<T: PartialOrd> PartialOrd for NullsLast<T> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        self.sort_key().partial_cmp(&other.sort_key())
    }
}

impl<T: Ord> Ord for NullsLast<T> {
    fn cmp(&self, other: &Self) -> Ordering {
        self.sort_key().cmp(&other.sort_key())
    }
}

/// A nullable sort key in which `None` precedes every value, as NULL does in SQLite and MongoDB.
///
/// A bare `Option` sorts the same way; this says that it is meant. [`NullsLast`] has the key for
/// each `order by`.
///
/// ```
/// # use shardis_query as shardis;
/// use std::cmp::Reverse;
///
/// use shardis::NullsFirst;
///
/// // SQLite's `order by total desc`.
/// let mut totals = [Some(5), None, Some(900)];
/// totals.sort_by_key(|total| Reverse(NullsFirst(*total)));
/// assert_eq!(totals, [Some(900), Some(5), None]);
/// ```
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct NullsFirst<T>(pub Option<T>);
