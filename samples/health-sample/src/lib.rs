//! Shows what becomes of a query when a shard fails.
//!
//! `tour` is the run with no arguments, `watch` the run on your own servers, and `serve` the orders
//! service. The calls to shardis that an application would make are in `shop`.

mod orders;
mod rush;
mod screen;
mod serve;
mod shop;
mod store;
mod tour;
mod view;
mod watch;

use std::io;
use std::process::ExitCode;

use clap::Parser;
use shardis::postgres::Postgres;
use shardis::redis::Redis;
use shardis::sqlite::Sqlite;

type Result<T = ()> = std::result::Result<T, Box<dyn std::error::Error>>;

/// Shows what becomes of a query when a shard fails.
///
/// With no arguments, it makes four SQLite shards in a temporary folder, breaks one, asks the same
/// query under each availability mode, and mends the shard. Then it overloads another.
#[derive(Parser)]
#[command(args_conflicts_with_subcommands = true)]
struct Arguments {
    #[command(subcommand)]
    command: Option<Command>,

    /// Use your own database as a shard; repeat it for each shard
    ///
    /// The URL is postgres://…, redis://…, rediss://… or sqlite:…, or mongodb://… if the sample was
    /// built with `--features mongo`.
    ///
    /// The sample keeps showing health and answers while you stop and start the servers. It
    /// touches one table, collection or key, shardis_health_sample, which it drops when it ends.
    #[arg(long = "shard", value_name = "URL")]
    shards: Vec<String>,

    /// End after this many rounds of queries, one a second [default: at Ctrl-C]
    #[arg(long, value_name = "N", requires = "shards", value_parser = clap::value_parser!(u64).range(1..))]
    rounds: Option<u64>,

    // Caught here because clap's own complaint would quote a URL, password and all.
    #[arg(hide = true)]
    stray: Vec<String>,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Run an orders service on four SQLite shards, with a dashboard and controls to break them
    Serve {
        /// The address and port. A port alone is on loopback, and port 0 is any free one
        #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:8080")]
        listen: String,
    },
}

/// Runs the sample with the process's arguments.
#[tokio::main]
pub async fn main() -> ExitCode {
    match run(Arguments::parse()).await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if is_closed_pipe(&*error) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}

async fn run(
    Arguments {
        command,
        shards,
        rounds,
        stray,
    }: Arguments,
) -> Result {
    if !stray.is_empty() {
        return Err("unexpected argument; put --shard before each URL".into());
    }
    if let Some(Command::Serve { listen }) = command {
        return serve::run(&listen).await;
    }
    let Some(first) = shards.first() else {
        return tour::run().await;
    };
    // A cluster has one kind of store. That store refuses any later URL of another kind.
    let scheme = first.trim().split(':').next().unwrap_or_default();
    match scheme.to_ascii_lowercase().as_str() {
        "postgres" | "postgresql" => watch::run::<Postgres>(&shards, rounds).await,
        "sqlite" => watch::run::<Sqlite>(&shards, rounds).await,
        #[cfg(feature = "mongo")]
        "mongodb" | "mongodb+srv" => watch::run::<shardis::mongo::Mongo>(&shards, rounds).await,
        #[cfg(not(feature = "mongo"))]
        "mongodb" | "mongodb+srv" => Err("--shard 1: this build leaves MongoDB out; run \
             `cargo run -p health-sample --features mongo -- --shard URL`"
            .into()),
        "redis" | "rediss" => watch::run::<Redis>(&shards, rounds).await,
        _ => Err(
            "--shard 1: a URL must start with `postgres://`, `mongodb://`, `redis://`, \
                  `rediss://` or `sqlite:`"
                .into(),
        ),
    }
}

/// Whether the reader of our output has had enough, as `head` soon has.
fn is_closed_pipe(error: &(dyn std::error::Error + 'static)) -> bool {
    error
        .downcast_ref::<io::Error>()
        .is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
}
