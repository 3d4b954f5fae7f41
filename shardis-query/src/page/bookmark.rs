//! How far a listing has got.
//!
//! A listing is ordered by key and then by rank: a shard's place in order of id. A position is a
//! cut in that order, so one position serves any number of shards.

use std::cmp::Ordering;

use serde::{Deserialize, Serialize};

/// What a shard's query can be asked to go on from.
// Not an `Option`, which CBOR cannot tell from a key that is NULL.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) enum Floor<K> {
    #[serde(rename = "s")]
    Start,
    #[serde(rename = "a")]
    After(K),
}

impl<K> Floor<K> {
    pub(super) fn key(&self) -> Option<&K> {
        match self {
            Self::Start => None,
            Self::After(key) => Some(key),
        }
    }
}

/// A cut between the rows that have been given and those to come. It is part of a stored format.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) enum Position<K> {
    #[serde(rename = "s")]
    Start,
    #[serde(rename = "a")]
    After(K),
    /// Shards up to `rank` have given `key`, and later ones have not. A query can only be asked
    /// for rows strictly after a key, so those are asked from an earlier one, `floor`. Listing the
    /// shards that hold the key would need no floor, but would grow with them.
    #[serde(rename = "t")]
    InTie {
        #[serde(rename = "k")]
        key: K,
        #[serde(rename = "r")]
        rank: usize,
        #[serde(rename = "f")]
        floor: Floor<K>,
    },
}

impl<K> Position<K> {
    /// The last key and rank before the cut.
    fn last(&self) -> Option<(&K, usize)> {
        match self {
            Self::Start => None,
            Self::After(key) => Some((key, usize::MAX)),
            Self::InTie { key, rank, .. } => Some((key, *rank)),
        }
    }

    pub(super) fn key(&self) -> Option<&K> {
        self.last().map(|(key, _)| key)
    }

    /// Its key, and the key of its floor.
    pub(super) fn keys(&self) -> impl Iterator<Item = &K> {
        let floor = match self {
            Self::InTie { floor, .. } => floor.key(),
            _ => None,
        };
        self.key().into_iter().chain(floor)
    }

    /// Whether a row with this key and rank is still to come.
    pub(super) fn precedes(&self, row: (&K, usize), compare: impl Fn(&K, &K) -> Ordering) -> bool {
        let before = |(key, rank): (&K, usize)| compare(key, row.0).then(rank.cmp(&row.1)).is_lt();
        self.last().is_none_or(before)
    }

    pub(super) fn is_behind(&self, other: &Self, compare: impl Fn(&K, &K) -> Ordering) -> bool {
        other.last().is_some_and(|row| self.precedes(row, compare))
    }
}

/// The position of every shard.
#[derive(Debug)]
pub(crate) struct Bookmark<K> {
    /// Some may have no shard left. The common one is always there.
    pub(super) positions: Vec<Position<K>>,
    /// Which of them is the furthest, where every shard is that has missed nothing.
    pub(super) common: usize,
    /// For each rank, which of them its shard is at.
    pub(super) shards: Vec<usize>,
}

impl<K> Bookmark<K> {
    /// With every shard at one position.
    pub(super) fn new(common: Position<K>, shards: usize) -> Self {
        Self {
            positions: vec![common],
            common: 0,
            shards: vec![0; shards],
        }
    }

    /// Gives the index by which shards can be put at the position.
    pub(super) fn add(&mut self, position: Position<K>) -> usize {
        self.positions.push(position);
        self.positions.len() - 1
    }

    pub(super) fn furthest(&self) -> &Position<K> {
        &self.positions[self.common]
    }

    pub(super) fn of(&self, rank: usize) -> &Position<K> {
        &self.positions[self.shards[rank]]
    }
}
