//! The plain path beside bare Postgres connections, as `outside.sh` builds it.

// The modules are those of the benchmarks, of which this needs a part.
#![allow(dead_code)]

mod clients;
mod contenders;
mod goal;
mod orders;
mod reads;
mod runner;
mod shards;
mod summary;

use futures::future::join_all;

use contenders::Bare;
use reads::{CASES, OF_BARE, Reads};
use shards::Shards;

#[tokio::main]
async fn main() {
    let shards = Shards::start(250_000).await;
    for (work, clients) in CASES {
        let (reads, urls) = (Reads::new(work, shards.keys()).await, shards.urls());
        let shardis = reads.checked(vec![shards.cluster(); clients]).await;
        let bare = join_all((0..clients).map(|_| Bare::connect(&urls))).await;
        let comparison = reads
            .comparison("Postgres, from outside,", clients)
            .with("shardis", shardis)
            .with_goal("bare PgConnection", reads.checked(bare).await, OF_BARE);
        comparison.run().await;
    }
}
