//! A rush of reads on one shard, while the others get their usual few.

use std::time::Duration;

use futures::future::{join_all, try_join_all};
use shardis::sqlite::Sqlite;
use shardis::{Cluster, ErrorKind};
use tokio::time::{Instant, sleep_until};

use crate::{Result, shop};

const SECONDS: u32 = 3;
/// How long a read keeps its connection.
pub(crate) const HOLD: Duration = Duration::from_millis(50);
/// In reads a second, with a SQLite node's default of four connections.
pub(crate) const CAPACITY: u32 = 80;
pub(crate) const TIMEOUT: Duration = Duration::from_millis(500);

/// What became of the reads that were offered to a shard in one second.
#[derive(Default)]
pub(crate) struct Second {
    pub(crate) offered: u32,
    pub(crate) served: u32,
    /// As `Overloaded`.
    pub(crate) refused: u32,
    /// In any other way.
    pub(crate) failed: u32,
    /// The time that the refused ones took, in all.
    pub(crate) refusing: Duration,
}

/// Reads the order `rate` times a second, whether or not the earlier reads have ended.
pub(crate) async fn offer(cluster: &Cluster<Sqlite>, id: i64, rate: u32) -> Result<Vec<Second>> {
    let start = Instant::now();
    let second = async |second: u32| {
        let reads = (second * rate..(second + 1) * rate).map(|turn| {
            let cluster = cluster.clone();
            tokio::spawn(async move {
                sleep_until(start + Duration::from_secs(turn.into()) / rate).await;
                let began = Instant::now();
                let result = shop::slow_price(&cluster, id, HOLD, TIMEOUT).await;
                (result, began.elapsed())
            })
        });
        let mut tally = Second::default();
        for read in join_all(reads).await {
            tally.offered += 1;
            match read? {
                (Ok(_), _) => tally.served += 1,
                (Err(error), took) if error.kind() == ErrorKind::Overloaded => {
                    tally.refused += 1;
                    tally.refusing += took;
                }
                (Err(_), _) => tally.failed += 1,
            }
        }
        Ok(tally)
    };
    try_join_all((0..SECONDS).map(second)).await
}
