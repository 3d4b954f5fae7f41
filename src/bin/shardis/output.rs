//! What a command prints, and how it fails.

use std::{
    error::Error,
    io::{self, Write},
};

pub(crate) type Fallible<T> = Result<T, Box<dyn Error>>;

/// The exit code for a bad file, argument or key.
pub(crate) const BAD_INPUT: u8 = 2;

pub(crate) fn complain(error: &dyn std::fmt::Display) {
    // If even this cannot be written, the exit code is all that is left.
    let _ = writeln!(io::stderr(), "shardis: {error}");
}

/// A reader that has gone away, as `head` does, has had all that it wanted.
pub(crate) fn unless_closed(written: io::Result<()>) -> io::Result<()> {
    match written {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        other => other,
    }
}

pub(crate) fn print(text: &str) -> io::Result<()> {
    unless_closed(io::stdout().write_all(text.as_bytes()))
}
