//! The peak memory of streaming 1 million and 10 million rows.
//!
//! A process's peak never falls, so each size is streamed by a new copy of this program.

use std::time::Instant;

use futures::TryStreamExt;
use shardis::Cluster;
use shardis::postgres::{Postgres, sqlx};

use super::shards::{self, Shards};
use crate::child::{self, Child};

pub(crate) const NAME: &str = "stream-memory";

const NOTE: &str = "a note of thirty-two characters.";
/// In the select list, `generate_series` makes its rows as they are sent. After `from`, it would
/// store them all first.
const SQL: &str = "select generate_series(1, $1), $2";

pub(crate) async fn run() {
    let shards = Shards::start(0).await;
    println!("Postgres stream over 4 shards, peak resident memory");
    let mut peaks = Vec::new();
    for rows in [1_000_000, 10_000_000] {
        let start = Instant::now();
        let mut child = Child::start(NAME, rows, &shards.urls());
        assert_eq!(child.ask().await, rows, "{NAME}: rows are missing");
        let peak = child.peak_mib();
        let rate = rows as f64 / start.elapsed().as_secs_f64();
        println!("  {rows:>8} rows{peak:>10.2} MiB{rate:>12.0} rows/s");
        peaks.push(peak);
    }
    let ratio = peaks[1] / peaks[0];
    println!("  the second peak is {ratio:.2}× the first\n");
}

/// Streams the rows when asked, and answers with how many arrived.
pub(crate) async fn child(rows: &str, urls: &[String]) {
    let rows: i64 = rows.parse().expect("a number of rows");
    let cluster = shards::cluster(urls);
    child::answer(async || stream(&cluster, rows / urls.len() as i64).await).await;
}

/// Checks the rows as they pass, and keeps none.
async fn stream(cluster: &Cluster<Postgres>, per_shard: i64) -> usize {
    let mut rows = cluster.all().stream(|db| {
        sqlx::query_as::<_, (i64, String)>(SQL)
            .bind(per_shard)
            .bind(NOTE)
            .fetch(db)
    });
    let (mut count, mut sum) = (0, 0);
    while let Some((number, note)) = rows.try_next().await.expect("a row") {
        assert_eq!(note, NOTE);
        (count, sum) = (count + 1, sum + number);
    }
    let expected = rows.coverage().total() as i64 * per_shard;
    assert_eq!((count, sum), (expected, expected * (per_shard + 1) / 2));
    count as usize
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    #[ignore = "needs PostgreSQL"]
    async fn every_row_arrives() {
        let shards = Shards::start(0).await;
        assert_eq!(stream(&shards.cluster(), 1_000).await, 4_000);
    }
}
