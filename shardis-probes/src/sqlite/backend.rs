//! SQLite as a cluster sees it.

use std::sync::atomic::Ordering::Relaxed;

use shardis_core::{Backend, ConfigError, Fault, LeaseRequest, ShardId};
use sqlx::{Error, Executor, Row, SqliteConnection};
use tokio::time::Instant;

use super::{Sqlite, driver::SqliteDriver, errors, label};
use crate::sql::{self, Purpose};

sql::lease! {
    /// A connection to one SQLite node, for the length of one call.
    SqliteDriver, sqlx::Sqlite, SqliteConnection
}

impl Backend for Sqlite {
    type Lease = Lease;
    type Error = Error;

    async fn lease(&self) -> Result<Lease, Error> {
        loop {
            let turn = self.turns.clone().read_owned().await;
            let mut held = self
                .pool()
                .lease(Purpose::Calls, LeaseRequest::write())
                .await?;
            let is_current = held.run(|_, session| {
                session.turn = Some(turn);
                Box::pin(async {
                    let version = session
                        .fetch_one("pragma schema_version")
                        .await?
                        .try_get(0)?;
                    Ok(*session.schema.get_or_insert(version) == version)
                })
            });
            if is_current.await? {
                if !held.session().is_checked {
                    let found = held
                        .run(|_, session| Box::pin(label::read(session)))
                        .await?;
                    self.label.check(&found)?;
                    held.notes().is_checked = true;
                }
                return Ok(Lease(held));
            }
            // SQLite prepares a statement anew after a migration, but sqlx keeps its old columns.
            self.pool().retire();
        }
    }

    fn assign(&self, cluster: &str, shard: &ShardId) {
        self.label.assign(cluster, shard);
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

    fn may_be_applied(&self, error: &Error, fault: Fault) -> bool {
        fault == Fault::Node && !errors::is_rolled_back(error)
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
