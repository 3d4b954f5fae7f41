//! The resident memory of a feed whose consumer is stalled, as its backlog grows.
//!
//! Each feed runs in a copy of this program, so that the writing does not count towards it.

use std::time::Duration;

use shardis::feed::{Feed, MemoryStore, Start};

use super::backlog::{self, Backlog, COLLECTION, Order};
use crate::child::{self, Child};

pub(crate) const NAME: &str = "feed-memory";

/// A feed that has read nothing for this long has read all that it will.
const QUIET: Duration = Duration::from_secs(2);

pub(crate) async fn run() {
    let mut backlog = Backlog::empty().await;
    let mut stalled = Child::start(NAME, COLLECTION, &backlog.urls());
    let mut idle = Child::start(NAME, "never_written", &backlog.urls());
    println!("A feed over 2 MongoDB shards whose consumer is stalled, resident memory");
    let mut sizes = Vec::new();
    for events in [0, 100_000, 1_000_000] {
        backlog.grow_to(events).await;
        let (held, _) = tokio::join!(stalled.ask(), idle.ask());
        let (size, idle_size) = (stalled.resident_mib(), idle.resident_mib());
        assert_eq!(held > 0, events > 0, "the feed holds {held} events");
        println!(
            "  {events:>8} events behind{size:>8.2} MiB, holding {held:>5}   idle feed{idle_size:>8.2} MiB"
        );
        sizes.push(size);
    }
    let ratio = sizes[2] / sizes[1];
    println!("  ten times the backlog takes {ratio:.2}× the memory\n");
}

/// Runs a feed and takes nothing from it. It answers with how many events the feed holds, once
/// that has settled.
pub(crate) async fn child(collection: &str, urls: &[String]) {
    let cluster = backlog::cluster(urls);
    let feed = Feed::<Order>::builder("stalled", &cluster, MemoryStore::new());
    let feed = feed.collection(collection).start(Start::Now).await;
    let feed = feed.expect("a feed");
    let held = || -> usize {
        let health = feed.health();
        let streams = health.streams().iter();
        // A stream that had failed would hold little too, and prove nothing.
        assert!(
            streams.clone().all(|one| one.last_error().is_none()),
            "{health}"
        );
        streams.map(|one| one.unacknowledged()).sum()
    };
    child::answer(async || {
        loop {
            let before = held();
            tokio::time::sleep(QUIET).await;
            if held() == before {
                return before;
            }
        }
    })
    .await;
}
