//! Whose fault each SQLite error is.

use std::io;

use shardis_core::Fault;
use sqlx::{Error, error::DatabaseError};

use crate::sql::errors;

const PERM: i32 = 3;
const BUSY: i32 = 5;
const LOCKED: i32 = 6;
const NOMEM: i32 = 7;
const READONLY: i32 = 8;
const IOERR: i32 = 10;
const CORRUPT: i32 = 11;
const FULL: i32 = 13;
const CANTOPEN: i32 = 14;
const PROTOCOL: i32 = 15;
const NOTADB: i32 = 26;
const IOERR_WRITE: i32 = IOERR | 3 << 8;
const READONLY_DIRECTORY: i32 = READONLY | 6 << 8;

pub(super) fn classify(error: &Error) -> Fault {
    errors::classify(error, |error| {
        let code = code(error);
        match primary(code) {
            BUSY | LOCKED | PROTOCOL => Fault::Transient,
            // A disk with no room, or a quota, refuses writes and still serves reads.
            FULL => Fault::Overloaded,
            IOERR if code == IOERR_WRITE => Fault::Overloaded,
            IOERR | CORRUPT | NOTADB => Fault::Node,
            // Those two refuse only writes. The others tell of a file that has moved or cannot be
            // recovered.
            READONLY if !matches!(code, READONLY | READONLY_DIRECTORY) => Fault::Node,
            NOMEM => Fault::Overloaded,
            PERM => Fault::Config,
            _ => Fault::Query,
        }
    })
}

/// For an error met while opening or probing. There `CANTOPEN` is about the node's own file, while
/// in a caller's statement it may be about any file that the statement names.
pub(super) fn of_own_file(error: Error) -> Error {
    match error {
        Error::Database(error) if primary(code(&*error)) == CANTOPEN => {
            io::Error::other(error.message()).into()
        }
        other => other,
    }
}

/// Whether a connection that met this error may hold pages of a file that is no longer sound.
pub(super) fn is_broken(error: &Error) -> bool {
    classify(error) == Fault::Node
}

/// Only a failure of I/O can come after the point at which a commit holds.
pub(super) fn is_rolled_back(error: &Error) -> bool {
    let error = errors::root(error).as_database_error();
    error.is_some_and(|error| primary(code(error)) != IOERR)
}

pub(super) fn is_corrupt(error: &Error) -> bool {
    let error = errors::root(error).as_database_error();
    error.is_some_and(|error| primary(code(error)) == CORRUPT)
}

fn code(error: &dyn DatabaseError) -> i32 {
    error.code().and_then(|code| code.parse().ok()).unwrap_or(0)
}

fn primary(code: i32) -> i32 {
    code & 0xff
}
