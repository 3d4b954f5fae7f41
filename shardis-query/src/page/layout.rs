//! A bookmark as each version of the cursor stores it.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::bookmark::{Bookmark, Floor, Position};

/// A position for each shard. It is only read.
#[derive(Deserialize)]
pub(super) struct Version1<K> {
    #[serde(rename = "k")]
    furthest: Floor<K>,
    /// By rank.
    #[serde(rename = "p")]
    shards: Vec<LastGiven<K>>,
}

#[derive(Deserialize)]
enum LastGiven<K> {
    #[serde(rename = "s")]
    Nothing,
    #[serde(rename = "a")]
    Key(K),
    #[serde(rename = "f")]
    Everything,
}

impl<K> Version1<K> {
    /// It does not say which shards missed a page, so each that had rows left is taken to be behind.
    pub(super) fn into_bookmark(self, shards: usize) -> Option<Bookmark<K>> {
        if self.shards.len() != shards {
            return None;
        }
        let furthest = match self.furthest {
            Floor::Start => Position::Start,
            Floor::After(key) => Position::After(key),
        };
        let mut bookmark = Bookmark::new(furthest, shards);
        let start = bookmark.add(Position::Start);
        for (rank, given) in self.shards.into_iter().enumerate() {
            bookmark.shards[rank] = match given {
                LastGiven::Nothing => start,
                LastGiven::Key(key) => bookmark.add(Position::After(key)),
                LastGiven::Everything => bookmark.common,
            };
        }
        Some(bookmark)
    }
}

/// One position, and exceptions for the shards that are behind it.
#[derive(Serialize, Deserialize)]
pub(super) struct Version2<P> {
    #[serde(rename = "c")]
    common: P,
    #[serde(rename = "x")]
    exceptions: Vec<(P, Runs)>,
}

/// A set of ranks: how many to leave out, then how many to take, and so on.
#[derive(Serialize, Deserialize)]
#[serde(transparent)]
struct Runs(Vec<usize>);

impl Runs {
    /// `ranks` must ascend.
    fn of(ranks: &[usize]) -> Self {
        let (mut runs, mut next) = (Vec::new(), 0);
        for run in ranks.chunk_by(|a, b| a + 1 == *b) {
            runs.extend([run[0] - next, run.len()]);
            next = run[0] + run.len();
        }
        Self(runs)
    }
}

impl<'a, K> Version2<&'a Position<K>> {
    pub(super) fn of(bookmark: &'a Bookmark<K>) -> Self {
        let mut behind = BTreeMap::<usize, Vec<usize>>::new();
        for (rank, &index) in bookmark.shards.iter().enumerate() {
            if index != bookmark.common {
                behind.entry(index).or_default().push(rank);
            }
        }
        let exception =
            |(index, ranks): (usize, Vec<usize>)| (&bookmark.positions[index], Runs::of(&ranks));
        Self {
            common: bookmark.furthest(),
            exceptions: behind.into_iter().map(exception).collect(),
        }
    }
}

impl<K> Version2<Position<K>> {
    /// `None` unless each exception names shards that exist, and that no other names.
    pub(super) fn into_bookmark(self, shards: usize) -> Option<Bookmark<K>> {
        let mut bookmark = Bookmark::new(self.common, shards);
        for (position, Runs(runs)) in self.exceptions {
            let (runs @ [_, ..], []) = runs.as_chunks() else {
                return None;
            };
            let index = bookmark.add(position);
            let mut rest = &mut bookmark.shards[..];
            for &[left_out, taken] in runs {
                let (run, after) = rest.get_mut(left_out..)?.split_at_mut_checked(taken)?;
                if run.is_empty() || run.iter().any(|at| *at != bookmark.common) {
                    return None;
                }
                run.fill(index);
                rest = after;
            }
        }
        Some(bookmark)
    }
}
