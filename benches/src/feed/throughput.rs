//! A feed's events per second, beside the driver's bare change streams.
//!
//! A turn reads the whole backlog, timed from opening to the last event. The short turns of a
//! `Comparison` would count events that had been fetched while another contender was being timed.

use std::time::{Duration, Instant, SystemTime};

use futures::{StreamExt, future::try_join_all, stream::select_all};
use shardis::Cluster;
use shardis::feed::{CheckpointStore, Event, Feed, MemoryStore, MongoStore, Start};
use shardis::mongo::Mongo;
use shardis::mongo::mongodb::{bson::Timestamp, change_stream::event::ChangeStreamEvent};

use super::backlog::{self, Backlog, COLLECTION, Order};
use crate::summary::{self, Rates};

const EVENTS: i64 = 100_000;
const ROUNDS: usize = 15;

pub(crate) async fn run() {
    let [in_memory, in_mongo, bare] = measure(EVENTS, ROUNDS).await;
    println!("A backlog of {EVENTS} inserts on 2 MongoDB shards, typed, in {ROUNDS} rounds");
    let rates = |name, by_round| Rates {
        name,
        by_round,
        goal: None,
    };
    for ours in [
        rates("feed, MemoryStore", in_memory),
        rates("feed, MongoStore", in_mongo),
    ] {
        let pair = [ours, rates("bare change streams", bare.clone())];
        println!("{}", summary::table(&pair, "events"));
    }
}

/// The rates in each round: of a feed with each store, and of the bare streams.
async fn measure(events: i64, rounds: usize) -> [Vec<f64>; 3] {
    let mut backlog = Backlog::empty().await;
    backlog.grow_to(events).await;
    let cluster = backlog::cluster(&backlog.urls());
    let feeds = backlog.clients[0].database("feeds");

    let (mut rates, mut order) = (<[Vec<f64>; 3]>::default(), [0, 1, 2]);
    let mut random = fastrand::Rng::with_seed(0);
    for round in 0..=rounds {
        random.shuffle(&mut order);
        // Under a name that has a checkpoint, a feed would find nothing left to read.
        let name = format!("round-{round}");
        for index in order {
            let store = MongoStore::new(&feeds, "checkpoints");
            let took = match index {
                0 => read_feed(&backlog, &cluster, &name, MemoryStore::new()).await,
                1 => read_feed(&backlog, &cluster, &name, store).await,
                _ => read_bare(&backlog).await,
            };
            // The first round only warms the servers' caches.
            if round > 0 {
                rates[index].push(events as f64 / took.as_secs_f64());
            }
        }
    }
    rates
}

async fn read_feed(
    backlog: &Backlog,
    cluster: &Cluster<Mongo>,
    name: &str,
    store: impl CheckpointStore,
) -> Duration {
    let start = Instant::now();
    let feed = Feed::<Order>::builder(name, cluster, store).collection(COLLECTION);
    let mut feed = feed.start(Start::At(backlog.since)).await.expect("a feed");
    let mut sum = 0;
    for _ in 0..backlog.len {
        let delivery = feed.recv().await.expect("an event").expect("no error");
        let Event::Change(change) = delivery.event() else {
            panic!("an event that is no change");
        };
        sum += id(change);
        delivery.ack();
    }
    let took = start.elapsed();
    check(backlog, sum);
    feed.shutdown().await.expect("a clean shutdown");
    took
}

async fn read_bare(backlog: &Backlog) -> Duration {
    let since = backlog.since.duration_since(SystemTime::UNIX_EPOCH);
    let since = Timestamp {
        time: since.expect("a time after 1970").as_secs() as u32,
        increment: 0,
    };
    let start = Instant::now();
    let opening = backlog
        .collections()
        .map(async |orders| orders.watch().start_at_operation_time(since).await);
    let mut changes = select_all(try_join_all(opening).await.expect("change streams"));
    let mut sum = 0;
    for _ in 0..backlog.len {
        sum += id(&changes.next().await.expect("an event").expect("no error"));
    }
    let took = start.elapsed();
    check(backlog, sum);
    took
}

fn id(change: &ChangeStreamEvent<Order>) -> i64 {
    change.full_document.as_ref().expect("an order").id
}

fn check(backlog: &Backlog, sum_of_ids: i64) {
    assert_eq!(sum_of_ids, backlog.len * (backlog.len + 1) / 2);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    #[ignore = "needs MongoDB"]
    async fn every_contender_reads_the_whole_backlog() {
        assert_eq!(measure(1001, 1).await.map(|rates| rates.len()), [1; 3]);
    }
}
