//! The meaning of the sqlx errors that do not depend on the database.

use std::fmt;

use shardis_core::Fault;
use sqlx::{Error, error::DatabaseError, migrate::MigrateError};

use crate::common::io;

/// Classifies `error`, leaving those that the database itself raised to `database`.
pub(crate) fn classify(error: &Error, database: fn(&dyn DatabaseError) -> Fault) -> Fault {
    match root(error) {
        Error::Database(error) => database(&**error),
        Error::Io(_) | Error::WorkerCrashed => Fault::Node,
        Error::Protocol(message) if !is_oversized(message) => Fault::Node,
        Error::Configuration(_) | Error::Tls(_) | Error::PoolClosed => Fault::Config,
        Error::PoolTimedOut => Fault::Overloaded,
        _ => Fault::Query,
    }
}

/// sqlx calls it a protocol error when the caller's statement does not fit in a message.
fn is_oversized(message: &str) -> bool {
    [
        "too many",
        "too large",
        "too long",
        "exceeds",
        "out of range",
    ]
    .iter()
    .any(|words| message.contains(words))
}

/// Whether this is an error of a pool or of connecting, neither of which a lease does.
pub(crate) fn is_from_elsewhere(error: &Error) -> bool {
    matches!(
        root(error),
        Error::Configuration(_) | Error::Tls(_) | Error::PoolClosed | Error::PoolTimedOut
    )
}

/// The error itself, or the one that stopped a migration.
pub(crate) fn root(error: &Error) -> &Error {
    match error {
        Error::Migrate(migration) => match &**migration {
            MigrateError::Execute(cause) | MigrateError::ExecuteMigration(cause, _) => cause,
            _ => error,
        },
        _ => error,
    }
}

/// The cause, without sqlx's lead-in.
pub(crate) fn describe(error: &Error) -> String {
    match error {
        Error::Database(error) => error.message().into(),
        Error::Io(error) => io::describe(error),
        Error::Configuration(error) => error.to_string(),
        Error::Tls(error) => format!("TLS failed: {error}"),
        Error::PoolClosed => "the pool is closed".into(),
        Error::PoolTimedOut => "the pool had no free connection".into(),
        Error::InvalidArgument(why) => why.clone(),
        Error::Migrate(migration) => match &**migration {
            MigrateError::Execute(cause) => describe(cause),
            MigrateError::ExecuteMigration(cause, version) => {
                format!("migration {version}: {}", describe(cause))
            }
            other => other.to_string(),
        },
        other => other.to_string(),
    }
}

/// The `after_connect` hook failed on a sound connection.
#[derive(Debug)]
pub(super) struct HookFailed(pub(super) Error);

impl fmt::Display for HookFailed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "after_connect failed: {}", describe(&self.0))
    }
}

impl std::error::Error for HookFailed {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        Some(&self.0)
    }
}

impl From<HookFailed> for Error {
    fn from(failure: HookFailed) -> Self {
        Self::Configuration(Box::new(failure))
    }
}
