//! Benchmarks of shardis beside its peers. Each starts the servers that it needs.
//!
//! ```text
//! benches/run.sh [--chart PATH] [--overload-chart PATH] [NAME…]
//! ```
//!
//! To add one, write a module that fills a `Comparison` (for rates) or calls `latency::measure`,
//! and list it in `BENCHMARKS`.

// A figure from a run in which something failed is worth nothing, so every failure ends the run.
#![allow(clippy::expect_used, clippy::panic, clippy::unwrap_used)]

mod chart;
mod child;
mod clients;
mod curves;
mod delay;
mod feed;
mod goal;
mod idle_nodes;
mod latency;
mod memory;
mod mongo;
mod orders;
mod postgres;
mod reads;
mod redis;
mod runner;
mod summary;

use std::process::ExitCode;

use futures::future::LocalBoxFuture;

use curves::Curves;
use memory::{admission, fan_out, merge, routing};
use postgres::{
    hedging, keys, loader, loader_outage, metrics, outage, overload, pooler, stream_memory,
    transactions,
};

struct Benchmark {
    name: &'static str,
    about: &'static str,
    run: fn() -> LocalBoxFuture<'static, ()>,
}

const BENCHMARKS: &[Benchmark] = &[
    Benchmark {
        name: "postgres",
        about: "point reads and a 4-shard top-20, beside bare connections, PgPool and postgres_fdw",
        run: || Box::pin(postgres::run()),
    },
    Benchmark {
        name: "redis",
        about: "point reads and a 4-shard top-20, beside the bare Redis driver",
        run: || Box::pin(redis::run()),
    },
    Benchmark {
        name: "mongo",
        about: "point reads and a 4-shard top-20, beside the bare MongoDB driver",
        run: || Box::pin(mongo::run()),
    },
    Benchmark {
        name: "loader",
        about: "Postgres point reads through a loader, beside plain ones and pipelined tokio-postgres",
        run: || Box::pin(loader::near()),
    },
    Benchmark {
        name: "distant",
        about: "the same, and plain reads, with 1 ms added to each round trip",
        run: || Box::pin(loader::distant()),
    },
    Benchmark {
        name: "loader-redis",
        about: "a loader on MGET, beside the bare driver's GET",
        run: || Box::pin(redis::loader()),
    },
    Benchmark {
        name: "loader-mongo",
        about: "a loader on $in, beside the bare driver's point reads",
        run: || Box::pin(mongo::loader()),
    },
    Benchmark {
        name: loader_outage::NAME,
        about: "a million loads of a hung shard: memory, and the other shards' rate",
        run: || Box::pin(loader_outage::run()),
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
        name: idle_nodes::NAME,
        about: "memory and CPU time of 1,000 and 10,000 idle nodes under probing",
        run: || Box::pin(idle_nodes::run()),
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
        name: stream_memory::NAME,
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
        name: "overload",
        about: "calls completed at up to 10 times a node's capacity, beside PgPool with a timeout",
        run: || Box::pin(overload::run()),
    },
    Benchmark {
        name: "pooler",
        about: "Postgres reads through PgBouncer in each mode, beside direct ones",
        run: || Box::pin(pooler::run()),
    },
    Benchmark {
        name: "transaction",
        about: "a two-statement transaction with its commit record, beside bare connections",
        run: || Box::pin(transactions::transactions()),
    },
    Benchmark {
        name: "session",
        about: "a session's read of a replica that has caught up, beside a plain one",
        run: || Box::pin(transactions::sessions()),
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
        name: feed::memory::NAME,
        about: "a stalled feed's memory, 100,000 and 1 million events behind",
        run: || Box::pin(feed::memory::run()),
    },
];

struct Chart {
    flag: &'static str,
    about: &'static str,
    /// Gives nothing if none of the benchmarks that it shows was run.
    draw: fn() -> Option<String>,
}

const CHARTS: &[Chart] = &[
    Chart {
        flag: "--chart",
        about: "this run's ratios that have a goal",
        draw: || {
            let ratios = goal::take_recorded();
            (!ratios.is_empty()).then(|| chart::svg(&ratios))
        },
    },
    Chart {
        flag: "--overload-chart",
        about: "the reads of `overload`",
        draw: || Curves::take_recorded().map(|curves| curves.svg()),
    },
];

#[tokio::main]
async fn main() -> ExitCode {
    let mut names: Vec<String> = std::env::args().skip(1).collect();
    if let [flag, benchmark, subject, urls @ ..] = &names[..]
        && flag == child::FLAG
    {
        match benchmark.as_str() {
            feed::memory::NAME => feed::memory::child(subject, urls).await,
            idle_nodes::NAME => idle_nodes::child(subject).await,
            loader_outage::NAME => loader_outage::child(subject, urls).await,
            stream_memory::NAME => stream_memory::child(subject, urls).await,
            _ => panic!("`{benchmark}` has no child"),
        }
        return ExitCode::SUCCESS;
    }
    if names.iter().any(|name| name == "--help" || name == "-h") {
        print!("{}", usage());
        return ExitCode::SUCCESS;
    }
    let mut charts = Vec::new();
    for chart in CHARTS {
        let Some(at) = names.iter().position(|name| name == chart.flag) else {
            continue;
        };
        if names.get(at + 1).is_none_or(|path| path.starts_with("--")) {
            eprint!("{} needs a path.\n\n{}", chart.flag, usage());
            return ExitCode::from(2);
        }
        charts.push((chart, names.remove(at + 1)));
        names.remove(at);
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
    let mut code = ExitCode::SUCCESS;
    for (chart, path) in charts {
        if let Err(problem) = write_chart(chart, &path) {
            eprintln!("No chart was written to {path}: {problem}.");
            code = ExitCode::FAILURE;
        }
    }
    code
}

fn write_chart(chart: &Chart, path: &str) -> Result<(), String> {
    let image = (chart.draw)().ok_or("it shows none of these benchmarks")?;
    std::fs::write(path, image).map_err(|error| error.to_string())
}

fn usage() -> String {
    let mut text =
        "Usage: benches/run.sh [--chart PATH] [--overload-chart PATH] [NAME…]\n\n".to_owned();
    text += "Runs the named benchmarks, or all of them:\n";
    for Benchmark { name, about, .. } in BENCHMARKS {
        text += &format!("  {name:<15}{about}\n");
    }
    text += "\n";
    for Chart { flag, about, .. } in CHARTS {
        text += &format!("{flag} PATH draws {about}, as an SVG image.\n");
    }
    text
}
