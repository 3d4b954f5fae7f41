//! The peak memory of streaming 1 million and 10 million rows.
//!
//! A process's peak never falls, so each size is streamed by a new copy of this program.

use std::time::Instant;

use futures::TryStreamExt;
use shardis::Cluster;
use shardis::postgres::{Postgres, sqlx};
use tokio::process::Command;

use super::shards::{self, Shards};

/// The first argument of a copy. The number of rows and the servers' URLs follow it.
pub(crate) const CHILD_FLAG: &str = "--stream-memory-child";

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
        let peak = peak_of_child(rows, &shards.urls()).await;
        let rate = f64::from(rows) / start.elapsed().as_secs_f64();
        println!("  {rows:>8} rows{peak:>10.2} MiB{rate:>12.0} rows/s");
        peaks.push(peak);
    }
    let ratio = peaks[1] / peaks[0];
    println!("  the second peak is {ratio:.2}× the first\n");
}

/// In MiB.
async fn peak_of_child(rows: u32, urls: &[String]) -> f64 {
    let output = Command::new(std::env::current_exe().expect("this program's path"))
        .args([CHILD_FLAG, &rows.to_string()])
        .args(urls)
        .kill_on_drop(true)
        .output()
        .await
        .expect("start a copy of this program");
    let errors = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "stream-memory: {errors}");
    let kib = String::from_utf8_lossy(&output.stdout)
        .trim()
        .parse::<f64>();
    kib.expect("a peak in KiB") / 1024.0
}

/// Streams the rows, and prints this process's peak in KiB.
pub(crate) async fn child(rows: &str, urls: &[String]) {
    let rows: i64 = rows.parse().expect("a number of rows");
    stream(&shards::cluster(urls), rows / urls.len() as i64).await;
    let status = std::fs::read_to_string("/proc/self/status").expect("Linux's /proc");
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:"));
    println!("{}", peak.expect("a peak").trim_end_matches("kB").trim());
}

/// Checks the rows as they pass, and keeps none.
async fn stream(cluster: &Cluster<Postgres>, per_shard: i64) {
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
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    #[ignore = "needs PostgreSQL"]
    async fn every_row_arrives() {
        let shards = Shards::start(0).await;
        stream(&shards.cluster(), 1_000).await;
    }
}
