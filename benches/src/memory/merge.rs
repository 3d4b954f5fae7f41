//! A sorted merge of in-memory shards, beside `itertools::kmerge`.
//!
//! Rows are bare integers, so that as little as possible hides the cost of the merge itself.

use futures::TryStreamExt;
use itertools::Itertools;
use shardis::testing::Fake;
use shardis::{Cluster, RowStream};

use crate::clients::{Client, Clients};
use crate::runner::Comparison;

const SHARDS: usize = 16;
const ROWS_PER_SHARD: usize = 10_000;

pub(crate) async fn run() {
    comparison(ROWS_PER_SHARD).await.run().await;
}

/// Deals out the rows, and checks that both contenders give all of them in order.
async fn comparison(rows_per_shard: usize) -> Comparison {
    let mut random = fastrand::Rng::with_seed(0);
    let shard = |_| {
        (0..rows_per_shard)
            .map(|_| random.u64(..))
            .sorted()
            .collect()
    };
    let kmerge = Kmerge((0..SHARDS).map(shard).collect());
    let shardis = Shardis::holding(&kmerge.0);

    let expected = kmerge.0.iter().flatten().copied().sorted().collect_vec();
    let merged: Vec<_> = shardis.rows().try_collect().await.expect("a merge");
    assert!(merged == expected, "merge: shardis gives other rows");
    assert!(
        kmerge.rows().collect_vec() == expected,
        "merge: kmerge gives other rows"
    );

    Comparison::new(format!("Sorted merge of {SHARDS} in-memory shards"))
        .counting(expected.len(), "rows")
        .with("shardis", Clients(vec![shardis]))
        .with("itertools::kmerge", Clients(vec![kmerge]))
}

/// Depends on every row and on their order, so that no part of a merge can be optimized away.
fn digest(so_far: u64, row: u64) -> u64 {
    so_far.rotate_left(1) ^ row
}

struct Shardis(Cluster<Fake<u64>>);

impl Shardis {
    fn holding(shards: &[Vec<u64>]) -> Self {
        let mut builder = Cluster::builder("numbers");
        for (index, rows) in shards.iter().enumerate() {
            builder = builder.shard(format!("s{index:02}"), Fake::new(rows.clone()));
        }
        Self(builder.build().expect("a valid cluster"))
    }

    fn rows(&self) -> RowStream<'_, u64> {
        self.0.all().stream_sorted_by(u64::cmp, |db| db.fetch())
    }
}

impl Client for Shardis {
    type Answer = u64;

    async fn call(&mut self, _: u64) -> u64 {
        let (mut rows, mut so_far) = (self.rows(), 0);
        while let Some(row) = rows.try_next().await.expect("a merge") {
            so_far = digest(so_far, row);
        }
        so_far
    }
}

struct Kmerge(Vec<Vec<u64>>);

impl Kmerge {
    fn rows(&self) -> impl Iterator<Item = u64> {
        self.0.iter().map(|rows| rows.iter().copied()).kmerge()
    }
}

impl Client for Kmerge {
    type Answer = u64;

    async fn call(&mut self, _: u64) -> u64 {
        self.rows().fold(0, digest)
    }
}

#[cfg(test)]
mod tests {
    #[tokio::test]
    async fn the_contenders_agree() {
        super::comparison(100).await;
    }
}
