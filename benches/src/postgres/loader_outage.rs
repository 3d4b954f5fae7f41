//! A loader whose shard hangs under a million loads: its memory, and what the other shards' loads
//! make of it.

use std::time::{Duration, Instant};

use shardis::postgres::Postgres;
use shardis::{Cluster, ErrorKind, Loader, NoOpPolicy};
use tokio::task::JoinSet;

use super::loader::loader;
use super::shards::{self, Shards};
use crate::child::{self, Child};
use crate::orders::{Key, Order, place};
use crate::reads::{Reads, Work};

pub(crate) const NAME: &str = "loader-outage";

const ROWS_PER_SHARD: usize = 25_000;
const HUNG: usize = 3;
/// How many loads the child offers when it is asked.
const STEP: usize = 100_000;
const CLIENTS: usize = 64;

pub(crate) async fn run() {
    let shards = Shards::start(ROWS_PER_SHARD).await;
    let (frozen, mut urls) = (shards.copy(HUNG).await, shards.urls());
    urls[HUNG] = frozen.url();
    frozen.freeze();

    println!("Postgres loader with a frozen shard, peak resident memory");
    let (mut child, mut refused) = (Child::start(NAME, STEP, &urls), 0);
    for offered in (1..=10).map(|steps| steps * STEP) {
        refused += child.ask().await;
        if [STEP, 10 * STEP].contains(&offered) {
            let peak = child.peak_mib();
            println!("  {offered:>8} loads{peak:>10.2} MiB, {refused} refused");
        }
    }
    drop(child);
    println!();

    let keys = shards.keys();
    let (hung, others): (Vec<Key>, Vec<Key>) = keys.iter().partition(|key| key.shard == HUNG);
    let (ill, well) = (
        loader(&unguarded(&urls)),
        loader(&unguarded(&shards.urls())),
    );
    let mut held = JoinSet::new();
    offer(&ill, &hung, 10 * STEP, &mut held).await;
    let reads = Reads::new(Work::PointRead, others.into()).await;
    let comparison = reads
        .comparison("Postgres loader, sound shards'", CLIENTS)
        .with(
            "beside a hung one",
            reads.checked_points(vec![ill; CLIENTS]).await,
        )
        .with("all sound", reads.checked_points(vec![well; CLIENTS]).await);
    comparison.timing_calls().run().await;
    while held.try_join_next().is_some() {}
    assert!(held.len() > 5000, "{NAME}: the loads did not hang");
}

/// Nothing ejects the hung shard, and no load of it times out during the run.
fn unguarded(urls: &[String]) -> Cluster<Postgres> {
    let builder = shards::builder(urls).health(NoOpPolicy);
    let cluster = builder.timeout(Duration::from_secs(600)).build();
    cluster.expect("a valid cluster")
}

/// Each load is a task. Gives how many were refused, and leaves the rest in `held`.
async fn offer(
    loader: &Loader<i64, Order>,
    keys: &[Key],
    loads: usize,
    held: &mut JoinSet<ErrorKind>,
) -> usize {
    let mut refused = 0;
    for chunk in 0..loads / 1000 {
        for Key { id, .. } in keys
            .iter()
            .copied()
            .cycle()
            .skip(chunk % 20 * 1000)
            .take(1000)
        {
            let loader = loader.clone();
            held.spawn(async move { loader.load(id).await.expect_err("no answer").kind() });
        }
        // Until these have all been polled, so that what is measured is not a backlog of tasks.
        let mut quiet = Instant::now();
        while quiet.elapsed() < Duration::from_millis(1) {
            while let Some(kind) = held.try_join_next() {
                refused += usize::from(kind.expect("a load") == ErrorKind::Overloaded);
                quiet = Instant::now();
            }
            tokio::task::yield_now().await;
        }
    }
    refused
}

pub(crate) async fn child(loads: &str, urls: &[String]) {
    let (cluster, loads) = (unguarded(urls), loads.parse().expect("a number"));
    let mut keys = place(&cluster, ROWS_PER_SHARD).to_vec();
    keys.retain(|key| key.shard == HUNG);
    let (loader, mut held) = (loader(&cluster), JoinSet::new());
    child::answer(async || offer(&loader, &keys, loads, &mut held).await).await;
}
