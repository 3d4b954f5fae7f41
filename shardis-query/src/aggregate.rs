//! Joining each shard's partial aggregate into the whole one.
//!
//! Let each shard aggregate its own rows, [`read`](crate::FanOut::read) the results, and pass a
//! combiner to [`Answer::combine`](crate::Answer::combine). A tuple of combiners joins tuples.
//!
//! | Combiner | Each shard gives | The result |
//! |---|---|---|
//! | [`Count`] | `count(*)` | `u64` |
//! | [`Sum`] | `sum(x)` | the same type |
//! | [`Min`], [`Max`] | `min(x)`, `max(x)`, as an `Option` | the same type |
//! | [`Mean`] | `(sum(x), count(x))` | `Option<f64>` |
//! | [`GroupBy`] | a `Vec` of `(group, value)` | a `BTreeMap` of each group's combined values |

use std::{cmp::Ordering, collections::BTreeMap};

/// A way to join the shards' values into one.
pub trait Combiner<T> {
    /// What it makes of them.
    type Output;

    /// Joins the values, of which there may be none. `None` says that the result overflowed.
    fn combine(&self, parts: Vec<T>) -> Option<Self::Output>;
}

/// A value that [`Sum`] and [`Mean`] can add up: an integer, a float, or an `Option` of one, in
/// which `None` is SQL's sum of no rows. Implement it on a wrapper for a decimal type.
pub trait Number: Default {
    /// The sum, or `None` on overflow.
    fn checked_add(self, other: Self) -> Option<Self>;

    /// The nearest float.
    fn to_f64(&self) -> f64;
}

macro_rules! numbers {
    ($($type:ty),+ => $add:expr) => {$(
        impl Number for $type {
            fn checked_add(self, other: Self) -> Option<Self> {
                $add(self, other)
            }

            fn to_f64(&self) -> f64 {
                *self as f64
            }
        }
    )+};
}

numbers!(i8, i16, i32, i64, i128, isize, u8, u16, u32, u64, u128, usize => Self::checked_add);
numbers!(f32, f64 => |a, b| Some(a + b));

impl<N: Number> Number for Option<N> {
    fn checked_add(self, other: Self) -> Option<Self> {
        match (self, other) {
            (Some(a), Some(b)) => a.checked_add(b).map(Some),
            (a, b) => Some(a.or(b)),
        }
    }

    fn to_f64(&self) -> f64 {
        self.as_ref().map_or(0.0, N::to_f64)
    }
}

/// Adds up counts of any integer type. A negative one is an overflow.
#[derive(Debug, Clone, Copy)]
pub struct Count;

impl<T: TryInto<u64>> Combiner<T> for Count {
    type Output = u64;

    fn combine(&self, parts: Vec<T>) -> Option<u64> {
        let add = |sum: u64, count: T| sum.checked_add(count.try_into().ok()?);
        parts.into_iter().try_fold(0, add)
    }
}

/// Adds up sums.
#[derive(Debug, Clone, Copy)]
pub struct Sum;

impl<N: Number> Combiner<N> for Sum {
    type Output = N;

    fn combine(&self, parts: Vec<N>) -> Option<N> {
        parts.into_iter().try_fold(N::default(), N::checked_add)
    }
}

/// The least value. `None` stands for a shard with no rows, and is left out.
#[derive(Debug, Clone, Copy)]
pub struct Min;

impl<T: PartialOrd> Combiner<Option<T>> for Min {
    type Output = Option<T>;

    fn combine(&self, parts: Vec<Option<T>>) -> Option<Option<T>> {
        Some(parts.into_iter().flatten().min_by(nan_last))
    }
}

/// The greatest value. `None` stands for a shard with no rows, and is left out.
#[derive(Debug, Clone, Copy)]
pub struct Max;

impl<T: PartialOrd> Combiner<Option<T>> for Max {
    type Output = Option<T>;

    fn combine(&self, parts: Vec<Option<T>>) -> Option<Option<T>> {
        Some(parts.into_iter().flatten().max_by(nan_last))
    }
}

/// Puts NaN above every number, as Postgres does.
fn nan_last<T: PartialOrd>(a: &T, b: &T) -> Ordering {
    let is_nan = |value: &T| value.partial_cmp(value).is_none();
    a.partial_cmp(b)
        .unwrap_or_else(|| is_nan(a).cmp(&is_nan(b)))
}

/// The mean of all rows, from each shard's sum and count; `None` if there are no rows. The mean of
/// the shards' own means would give a shard with one row the weight of one with a million.
#[derive(Debug, Clone, Copy)]
pub struct Mean;

impl<N: Number, C: TryInto<u64>> Combiner<(N, C)> for Mean {
    type Output = Option<f64>;

    fn combine(&self, parts: Vec<(N, C)>) -> Option<Option<f64>> {
        let (sum, count) = (Sum, Count).combine(parts)?;
        Some((count > 0).then(|| sum.to_f64() / count as f64))
    }
}

/// Gathers each group's values from all the shards, and joins them with another combiner.
#[derive(Debug, Clone, Copy)]
pub struct GroupBy<C>(pub C);

impl<K: Ord, V, C: Combiner<V>> Combiner<Vec<(K, V)>> for GroupBy<C> {
    type Output = BTreeMap<K, C::Output>;

    fn combine(&self, parts: Vec<Vec<(K, V)>>) -> Option<Self::Output> {
        let mut groups = BTreeMap::<K, Vec<V>>::new();
        for (group, value) in parts.into_iter().flatten() {
            groups.entry(group).or_default().push(value);
        }
        let join = |(group, values)| Some((group, self.0.combine(values)?));
        groups.into_iter().map(join).collect()
    }
}

macro_rules! tuples {
    ($(($($combiner:ident $part:ident $at:tt),+))+) => {$(
        impl<$($part, $combiner: Combiner<$part>),+> Combiner<($($part,)+)> for ($($combiner,)+) {
            type Output = ($($combiner::Output,)+);

            fn combine(&self, parts: Vec<($($part,)+)>) -> Option<Self::Output> {
                let columns: ($(Vec<$part>,)+) = parts.into_iter().collect();
                Some(($(self.$at.combine(columns.$at)?,)+))
            }
        }
    )+};
}

tuples! {
    (A P 0, B Q 1)
    (A P 0, B Q 1, C R 2)
    (A P 0, B Q 1, C R 2, D S 3)
    (A P 0, B Q 1, C R 2, D S 3, E T 4)
    (A P 0, B Q 1, C R 2, D S 3, E T 4, F U 5)
}
