//! The `shardis` command.

mod check;
mod init;
mod keys;
mod migrate;
mod output;
mod plan;
mod replication;
mod route;
mod serve;
mod table;
mod versions;

use std::process::ExitCode;

use clap::Parser;
use output::{BAD_INPUT, complain};

/// Checks, explores, migrates and monitors the clusters of a topology file.
#[derive(Parser)]
#[command(name = "shardis", version)]
enum Command {
    /// Probe every node. Exits 0 if all are healthy, 1 if any is not, and 2 on a bad file.
    Check(check::Arguments),
    /// Label each SQL shard, and make its commit table. Exits 0 if all went well, 1 if not, and 2 on bad input.
    Init(init::Arguments),
    /// Apply sqlx migrations to every shard. Exits 0 if all went well, 1 if not, and 2 on bad input.
    Migrate(migrate::Arguments),
    /// Print the shard that owns each key. Connects to nothing.
    Route(route::Arguments),
    /// Report which keys a change of topology would move. Connects to nothing.
    Plan(plan::Arguments),
    /// Run the monitor over the file's clusters, a fleet hub, or both, until SIGTERM or Ctrl-C.
    Serve(serve::Arguments),
}

fn main() -> ExitCode {
    let result = match Command::parse() {
        Command::Check(arguments) => check::run(&arguments),
        Command::Init(arguments) => init::run(&arguments),
        Command::Migrate(arguments) => migrate::run(&arguments),
        Command::Route(arguments) => route::run(&arguments),
        Command::Plan(arguments) => plan::run(&arguments),
        Command::Serve(arguments) => serve::run(&arguments),
    };
    result.unwrap_or_else(|error| {
        complain(&error);
        ExitCode::from(BAD_INPUT)
    })
}
