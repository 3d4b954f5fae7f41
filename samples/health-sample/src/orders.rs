//! The made-up data: the same orders on every run.

use std::iter::Sum;

use serde::Serialize;
use shardis::{Backend, Cluster, ShardId};

pub(crate) const COUNT: i64 = 1000;

#[derive(Clone, Copy, Serialize)]
pub(crate) struct Order {
    pub(crate) id: i64,
    pub(crate) cents: i64,
}

/// The orders that the cluster's routing puts on `shard`.
pub(crate) fn owned_by<B: Backend>(cluster: &Cluster<B>, shard: &ShardId) -> Vec<Order> {
    (1..=COUNT)
        .filter(|id| cluster.owner(id).is_ok_and(|owner| owner == *shard))
        .map(|id| Order {
            id,
            cents: 500 + id * 7919 % 9000,
        })
        .collect()
}

/// How many orders there are, and what they are worth.
#[derive(Clone, Copy, Default)]
pub(crate) struct Sales {
    pub(crate) orders: i64,
    pub(crate) cents: i64,
}

impl Sum for Sales {
    fn sum<I: Iterator<Item = Self>>(parts: I) -> Self {
        parts.fold(Self::default(), |sum, part| Self {
            orders: sum.orders + part.orders,
            cents: sum.cents + part.cents,
        })
    }
}

/// An amount that is not negative, as `$1,234.56`.
pub(crate) fn dollars(cents: i64) -> String {
    let mut whole = (cents / 100).to_string();
    for place in (1..whole.len()).rev().skip(2).step_by(3) {
        whole.insert(place, ',');
    }
    format!("${whole}.{:02}", cents % 100)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn dollars_are_grouped_in_thousands() {
        assert_eq!(
            [5, 99_999, 100_000, 123_456_789].map(dollars),
            ["$0.05", "$999.99", "$1,000.00", "$1,234,567.89"]
        );
    }
}
