//! What PgBouncer costs, in each of its modes.

use futures::future::join_all;
use shardis_harness::PgBouncer;

use super::shards::{self, Shards};
use crate::reads::{CASES, Reads};

const ROWS_PER_SHARD: usize = 25_000;

pub(crate) async fn run() {
    let shards = Shards::start(ROWS_PER_SHARD).await;
    let start = |mode| {
        join_all(
            shards
                .servers()
                .iter()
                .map(move |it| PgBouncer::start(it, mode, &[])),
        )
    };
    let (session, transaction) = (start("session").await, start("transaction").await);
    let through = |poolers: &[PgBouncer]| {
        shards::cluster(&Vec::from_iter(poolers.iter().map(PgBouncer::url)))
    };
    for (work, clients) in CASES {
        let reads = Reads::new(work, shards.keys()).await;
        let checked = |cluster| reads.checked(vec![cluster; clients]);
        reads
            .comparison("Postgres with PgBouncer", clients)
            .with("direct", checked(shards.cluster()).await)
            .with("session mode", checked(through(&session)).await)
            .with("transaction mode", checked(through(&transaction)).await)
            .run()
            .await;
    }
}
