//! The resident memory of a feed whose consumer is stalled, as its backlog grows.
//!
//! Each feed runs in a copy of this program, so that the writing does not count towards it.

use std::{process::Stdio, time::Duration};

use shardis::feed::{Feed, MemoryStore, Start};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader, Lines};
use tokio::process::{Child, ChildStdin, ChildStdout, Command};

use super::backlog::{self, Backlog, COLLECTION, Order};

/// The first argument of a copy. A collection and the servers' URLs follow it.
pub(crate) const CHILD_FLAG: &str = "--feed-memory-child";

/// A feed that has read nothing for this long has read all that it will.
const QUIET: Duration = Duration::from_secs(2);

pub(crate) async fn run() {
    let mut backlog = Backlog::empty().await;
    let mut stalled = Subject::start(COLLECTION, &backlog.urls()).await;
    let mut idle = Subject::start("never_written", &backlog.urls()).await;
    println!("A feed over 2 MongoDB shards whose consumer is stalled, resident memory");
    let mut sizes = Vec::new();
    for events in [0, 100_000, 1_000_000] {
        backlog.grow_to(events).await;
        let ((size, held), (idle_size, _)) = tokio::join!(stalled.measure(), idle.measure());
        assert_eq!(held > 0, events > 0, "the feed holds {held} events");
        println!(
            "  {events:>8} events behind{size:>8.2} MiB, holding {held:>5}   idle feed{idle_size:>8.2} MiB"
        );
        sizes.push(size);
    }
    let ratio = sizes[2] / sizes[1];
    println!("  ten times the backlog takes {ratio:.2}× the memory\n");
}

/// A copy of this program that runs one feed.
struct Subject {
    child: Child,
    questions: ChildStdin,
    answers: Lines<BufReader<ChildStdout>>,
}

impl Subject {
    async fn start(collection: &str, urls: &[String]) -> Self {
        let mut child = Command::new(std::env::current_exe().expect("this program's path"))
            .args([CHILD_FLAG, collection])
            .args(urls)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .kill_on_drop(true)
            .spawn()
            .expect("start a copy of this program");
        Self {
            questions: child.stdin.take().expect("a pipe"),
            answers: BufReader::new(child.stdout.take().expect("a pipe")).lines(),
            child,
        }
    }

    /// Its resident memory in MiB, and how many events its feed holds.
    async fn measure(&mut self) -> (f64, usize) {
        self.questions.write_all(b"\n").await.expect("ask the copy");
        let held = self.answers.next_line().await.ok().flatten();
        let held = held.expect("an answer").parse().expect("a count");
        let path = format!("/proc/{}/status", self.child.id().expect("a live copy"));
        let status = std::fs::read_to_string(path).expect("Linux's /proc");
        let size = status.lines().find_map(|line| line.strip_prefix("VmRSS:"));
        let kib = size.expect("a size").trim_end_matches("kB").trim();
        (kib.parse::<f64>().expect("a size in KiB") / 1024.0, held)
    }
}

/// Runs a feed and takes nothing from it. It answers each line of input with how many events the
/// feed holds, once that has settled.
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
    let mut questions = BufReader::new(tokio::io::stdin()).lines();
    while let Ok(Some(_)) = questions.next_line().await {
        loop {
            let before = held();
            tokio::time::sleep(QUIET).await;
            if held() == before {
                break;
            }
        }
        println!("{}", held());
    }
}
