//! SQLite as a cluster sees it.

use std::sync::atomic::Ordering::Relaxed;

use shardis_core::{Backend, ConfigError, Fault, LeaseRequest};
use sqlx::{Error, SqliteConnection};
use tokio::time::Instant;

use super::{Sqlite, driver::SqliteDriver, errors};
use crate::sql;

sql::lease! {
    /// A connection to one SQLite node, for the length of one call.
    SqliteDriver, sqlx::Sqlite, SqliteConnection
}

impl Backend for Sqlite {
    type Lease = Lease;
    type Error = Error;

    async fn lease(&self) -> Result<Lease, Error> {
        self.pool().lease(LeaseRequest::write()).await.map(Lease)
    }

    fn classify(error: &Error) -> Fault {
        errors::classify(error)
    }

    fn diagnose(&self, error: &Error) -> Fault {
        // Open connections would answer from their caches of the damaged file.
        if errors::is_broken(error) {
            self.pool().retire();
        }
        if errors::is_corrupt(error) {
            self.damaged.store(true, Relaxed);
        }
        errors::classify(error)
    }

    async fn is_callers_own(&self, error: &Error, _: Instant) -> bool {
        // SQLite does its own I/O, and reports a failure of that as a database error.
        let is_io = matches!(sql::errors::root(error), Error::Io(_) | Error::Protocol(_));
        is_io || sql::errors::is_from_elsewhere(error)
    }

    fn may_be_stale(&self, error: &Error) -> bool {
        errors::is_broken(error)
    }

    fn describe(error: &Error) -> String {
        sql::errors::describe(error)
    }

    fn address(&self) -> Option<String> {
        Some(self.target.address())
    }

    fn capacity(&self) -> Option<usize> {
        Some(self.options.size)
    }

    fn is_same(&self, other: &Self) -> bool {
        self.target.is_same(&other.target)
            && self.options.is_same(&other.options)
            && self.probe.is_same(&other.probe)
    }

    fn validate(&self) -> Result<(), ConfigError> {
        self.options.validate()?;
        self.probe.validate()
    }

    async fn close(&self) {
        self.pool().close().await;
        self.pool().driver().release().await;
    }
}
