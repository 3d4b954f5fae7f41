//! An open connection, and what is known of it.

use std::{
    ops::{Deref, DerefMut},
    sync::Arc,
};

use futures::FutureExt;
use sqlx::{Connection, Error, Executor, PgConnection, postgres::PgTransactionManager};
use sqlx_core::transaction::TransactionManager;
use tokio::time::Instant;

use super::{borrowed::Borrowed, errors, greeting::Identity, pooler::Pooler, settings::Settings};

pub(super) const RESET: &str = "reset session authorization; reset role; reset all;";

/// Undoes all else that statements can leave on a session, other than prepared statements. Not
/// `DISCARD ALL`, which would drop those that sqlx still counts on.
pub(super) const DISCARD: &str = "close all; unlisten *; discard temp; discard sequences; \
    select pg_catalog.pg_advisory_unlock_all();";

/// A statement that drops what was prepared in SQL, or null.
pub(super) const DEALLOCATE: &str = "pg_catalog.string_agg( \
    pg_catalog.format('deallocate %I', name), ';') filter (where from_sql)";

pub(super) struct Session {
    pub(super) wire: Wire,
    pub(super) pooler: Pooler,
    pub(super) identity: Identity,
    pub(super) inherited: Arc<Settings>,
    pub(super) opened: Instant,
    /// The id of its node.
    pub(super) owner: u64,
    /// If its `search_path` was not given at start-up: a hash of all else that was.
    pub(super) kin: Option<u64>,
    /// A lease may have left state on it.
    pub(super) is_tainted: bool,
    /// sqlx counts a transaction that is over, since its `COMMIT` went in one message with its record.
    pub(super) is_miscounted: bool,
    /// The schema for which the insert of a commit record has been prepared.
    pub(super) records_in: Option<String>,
    /// Marks its commits behind a transaction pooler, by which they can be found on the server.
    pub(super) token: u64,
    /// Its schema has been found to be its node's.
    pub(super) is_checked: bool,
    /// sqlx has been shown its node's types.
    pub(super) knows_types: bool,
    /// The transaction that keeps a pooler from changing its server connection.
    pub(super) wrap: Option<Wrap>,
}

pub(super) enum Wire {
    Own(PgConnection),
    Borrowed(Borrowed),
}

#[derive(Default)]
pub(super) struct Wrap {
    pub(super) is_write: bool,
    /// The statements that come before and after a `BEGIN` of the caller's, if no hook is needed.
    pub(super) frame: Option<(String, String)>,
    /// It has settings or a hook, without which no statement may run.
    pub(super) is_set_up: bool,
    /// For one of the cluster's own transactions: what to run just before its `COMMIT`.
    pub(super) record: Option<String>,
    /// The caller has run statements in it.
    pub(super) is_used: bool,
    /// The caller has begun a transaction, and may have committed it.
    pub(super) has_begun: bool,
    /// There is a savepoint from after the last of those.
    pub(super) is_marked: bool,
}

impl Session {
    pub(super) fn is_borrowed(&self) -> bool {
        matches!(self.wire, Wire::Borrowed(_))
    }

    /// Puts sqlx's count right, for a user who may go by it. That takes an exchange, which the next
    /// transaction does without. Whoever uses the connection next reads the replies.
    pub(super) fn recount(&mut self) {
        if std::mem::take(&mut self.is_miscounted) {
            let _ = self.execute("begin").now_or_never();
            PgTransactionManager::start_rollback(self);
            let _ = self.flush().now_or_never();
        }
    }

    /// Waits for the replies to all that was sent.
    pub(super) async fn drain(&mut self) -> Result<(), Error> {
        // Each error of an abandoned statement stops the reading once.
        while let Err(error) = self.flush().await {
            if errors::is_broken(&error) || error.as_database_error().is_none() {
                return Err(error);
            }
        }
        Ok(())
    }

    pub(super) async fn close(self) {
        if let Wire::Own(connection) = self.wire {
            let _ = connection.close().await;
        }
    }
}

impl Deref for Session {
    type Target = PgConnection;

    fn deref(&self) -> &PgConnection {
        match &self.wire {
            Wire::Own(connection) => connection,
            Wire::Borrowed(connection) => connection,
        }
    }
}

impl DerefMut for Session {
    fn deref_mut(&mut self) -> &mut PgConnection {
        match &mut self.wire {
            Wire::Own(connection) => connection,
            Wire::Borrowed(connection) => connection,
        }
    }
}
