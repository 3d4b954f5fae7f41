//! The `shardis` command.

mod check;
mod keys;
mod plan;
mod route;
mod serve;
mod table;

use std::{
    error::Error,
    io::{self, Write},
    process::ExitCode,
};

use clap::Parser;

/// Checks, explores and monitors the clusters of a topology file.
#[derive(Parser)]
#[command(name = "shardis", version)]
enum Command {
    /// Probe every node. Exits 0 if all are healthy, 1 if any is not, and 2 on a bad file.
    Check(check::Arguments),
    /// Print the shard that owns each key. Connects to nothing.
    Route(route::Arguments),
    /// Report which keys a change of topology would move. Connects to nothing.
    Plan(plan::Arguments),
    /// Run the monitor over the file's clusters, a fleet hub, or both, until SIGTERM or Ctrl-C.
    Serve(serve::Arguments),
}

type Fallible<T> = Result<T, Box<dyn Error>>;

/// The exit code for a bad file, argument or key.
const BAD_INPUT: u8 = 2;

fn main() -> ExitCode {
    let result = match Command::parse() {
        Command::Check(arguments) => check::run(&arguments),
        Command::Route(arguments) => route::run(&arguments),
        Command::Plan(arguments) => plan::run(&arguments),
        Command::Serve(arguments) => serve::run(&arguments),
    };
    result.unwrap_or_else(|error| {
        complain(&error);
        ExitCode::from(BAD_INPUT)
    })
}

fn complain(error: &dyn std::fmt::Display) {
    // If even this cannot be written, the exit code is all that is left.
    let _ = writeln!(io::stderr(), "shardis: {error}");
}

/// A reader that has gone away, as `head` does, has had all that it wanted.
fn unless_closed(written: io::Result<()>) -> io::Result<()> {
    match written {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        other => other,
    }
}

fn print(text: &str) -> io::Result<()> {
    unless_closed(io::stdout().write_all(text.as_bytes()))
}
