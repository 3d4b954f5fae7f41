//! Benchmarks of shardis beside its peers. Each starts the servers that it needs.
//!
//! ```text
//! cargo run --release -p shardis-benches -- [NAME…]
//! ```
//!
//! To add one, write a module that fills a `Comparison` (for rates) or calls `latency::measure`,
//! and list it in `BENCHMARKS`.

// A figure from a run in which something failed is worth nothing, so every failure ends the run.
#![allow(clippy::expect_used, clippy::panic, clippy::unwrap_used)]

mod clients;
mod feed;
mod latency;
mod memory;
mod postgres;
mod runner;
mod summary;

use std::process::ExitCode;

use futures::future::LocalBoxFuture;

use memory::{admission, fan_out, merge, routing};
use postgres::{hedging, keys, metrics, outage, stream_memory};

struct Benchmark {
    name: &'static str,
    about: &'static str,
    run: fn() -> LocalBoxFuture<'static, ()>,
}

const BENCHMARKS: &[Benchmark] = &[
    Benchmark {
        name: "postgres",
        about: "point reads and a 4-shard top-20, beside bare connections and PgPool",
        run: || Box::pin(postgres::run()),
    },
    Benchmark {
        name: "admission",
        about: "admitting a call and recording its success, beside recloser and failsafe",
        run: || Box::pin(admission::run()),
    },
    Benchmark {
        name: "routing",
        about: "routing a key over 64 shards, beside hashring and jumphash",
        run: || Box::pin(routing::run()),
    },
    Benchmark {
        name: "fan-out",
        about: "a fan-out over in-memory shards, beside join_all with timeouts",
        run: || Box::pin(fan_out::run()),
    },
    Benchmark {
        name: "keys",
        about: "100 keys on Postgres through `keys`, beside 100 `key` calls",
        run: || Box::pin(keys::run()),
    },
    Benchmark {
        name: "merge",
        about: "a sorted merge of 16 in-memory shards, beside itertools::kmerge",
        run: || Box::pin(merge::run()),
    },
    Benchmark {
        name: "stream-memory",
        about: "peak memory while streaming 1 and 10 million rows from Postgres",
        run: || Box::pin(stream_memory::run()),
    },
    Benchmark {
        name: "hedging",
        about: "p99 with and without hedging, where a node delays 5% of its replies",
        run: || Box::pin(hedging::run()),
    },
    Benchmark {
        name: "outage",
        about: "best-effort p99 with one of 4 shards dead or frozen, beside all healthy",
        run: || Box::pin(outage::run()),
    },
    Benchmark {
        name: "metrics",
        about: "Postgres point reads with the OpenTelemetry SDK recording, beside none",
        run: || Box::pin(metrics::run()),
    },
    Benchmark {
        name: "feed",
        about: "a feed's events per second on 2 MongoDB shards, beside bare change streams",
        run: || Box::pin(feed::throughput::run()),
    },
    Benchmark {
        name: "feed-memory",
        about: "a stalled feed's memory, 100,000 and 1 million events behind",
        run: || Box::pin(feed::memory::run()),
    },
];

#[tokio::main]
async fn main() -> ExitCode {
    let names: Vec<String> = std::env::args().skip(1).collect();
    if let [flag, rows, urls @ ..] = &names[..]
        && flag == stream_memory::CHILD_FLAG
    {
        stream_memory::child(rows, urls).await;
        return ExitCode::SUCCESS;
    }
    if let [flag, collection, urls @ ..] = &names[..]
        && flag == feed::memory::CHILD_FLAG
    {
        feed::memory::child(collection, urls).await;
        return ExitCode::SUCCESS;
    }
    if names.iter().any(|name| name == "--help" || name == "-h") {
        print!("{}", usage());
        return ExitCode::SUCCESS;
    }
    if let Some(name) = names
        .iter()
        .find(|name| BENCHMARKS.iter().all(|b| b.name != *name))
    {
        eprint!("There is no benchmark named `{name}`.\n\n{}", usage());
        return ExitCode::from(2);
    }
    if cfg!(debug_assertions) {
        eprintln!("This is a debug build, whose figures mean little: add --release.");
    }
    for benchmark in BENCHMARKS {
        if names.is_empty() || names.iter().any(|name| name == benchmark.name) {
            (benchmark.run)().await;
        }
    }
    ExitCode::SUCCESS
}

fn usage() -> String {
    let mut text = "Usage: cargo run --release -p shardis-benches -- [NAME…]\n\n".to_owned();
    text += "Runs the named benchmarks, or all of them:\n";
    for Benchmark { name, about, .. } in BENCHMARKS {
        text += &format!("  {name:<15}{about}\n");
    }
    text
}
