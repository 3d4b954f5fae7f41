//! Checking and tidying Postgres connections for the pool.

use std::{
    ops::{Deref, DerefMut},
    time::Duration,
};

use futures::stream::BoxStream;
use shardis_core::LeaseRequest;
use sqlx::{Connection, Error, Executor, PgConnection, Postgres, Row};

use super::{
    borrowed::{Borrowed, Lender},
    connector::{Connector, Source},
    errors,
};
use crate::sql::{Driver, Item, Statement};

/// No server restarts faster than this, and a busy pool never waits this long.
const DOUBT_BEFORE_WRITE: Duration = Duration::from_millis(25);
/// A read can be rerun after an error, but not after the silence of a firewall that forgot the
/// connection.
const DOUBT_BEFORE_READ: Duration = Duration::from_secs(30);

/// The two times are equal only in the first statement of a transaction. A blind `ROLLBACK` would
/// put a warning in the server's log each time. A migration that fails keeps its advisory lock.
const SETTLE: &str =
    "select transaction_timestamp() = statement_timestamp(), pg_advisory_unlock_all()";

pub(super) struct PgDriver {
    pub(super) connector: Connector,
    lender: Lender,
}

pub(super) enum Session {
    Own(PgConnection),
    Borrowed(Borrowed),
}

impl PgDriver {
    pub(super) fn new(connector: Connector) -> Self {
        let lender = Lender::default();
        Self { connector, lender }
    }
}

impl Driver for PgDriver {
    type Db = Postgres;
    type Session = Session;

    const LINGER: Duration = Duration::from_millis(100);

    async fn open(&self) -> Result<Session, Error> {
        let Self { connector, lender } = self;
        match &connector.source {
            Source::Options(_) => connector.connect().await.map(Session::Own),
            Source::Pool(pool) => lender.borrow(pool, connector).await.map(Session::Borrowed),
        }
    }

    fn park(session: Session) -> Option<Session> {
        match session {
            Session::Borrowed(borrowed) => {
                borrowed.give_back();
                None
            }
            own => Some(own),
        }
    }

    fn doubts(idle: Duration, request: LeaseRequest) -> bool {
        idle > DOUBT_BEFORE_READ || (request.is_write() && idle > DOUBT_BEFORE_WRITE)
    }

    async fn check(&self, session: &mut Session) -> bool {
        session.ping().await.is_ok()
    }

    async fn settle(connection: &mut PgConnection) -> Result<(), Error> {
        // Each error of an abandoned statement stops the reading once.
        while let Err(error) = connection.flush().await {
            if errors::is_broken(&error) || error.as_database_error().is_none() {
                return Err(error);
            }
        }
        match connection.fetch_one(SETTLE).await {
            Ok(row) if row.try_get(0)? => return Ok(()),
            Err(error) if errors::is_broken(&error) => return Err(error),
            // In a transaction, or in one that has failed.
            _ => connection.execute("rollback").await?,
        };
        connection.execute(SETTLE).await.map(drop)
    }

    async fn close(session: Session) {
        if let Session::Own(connection) = session {
            let _ = connection.close().await;
        }
    }

    fn is_broken(error: &Error) -> bool {
        errors::is_broken(error)
    }

    fn is_spoiled(error: &Error) -> bool {
        errors::is_stray_copy(error)
    }

    fn round_trip(&self) -> Duration {
        self.connector.round_trip()
    }

    fn fetch_many(
        connection: &mut PgConnection,
        statement: Statement<Postgres>,
    ) -> BoxStream<'_, Result<Item<Postgres>, Error>> {
        connection.fetch_many(statement)
    }
}

impl Deref for Session {
    type Target = PgConnection;

    fn deref(&self) -> &PgConnection {
        match self {
            Self::Own(connection) => connection,
            Self::Borrowed(connection) => connection,
        }
    }
}

impl DerefMut for Session {
    fn deref_mut(&mut self) -> &mut PgConnection {
        match self {
            Self::Own(connection) => connection,
            Self::Borrowed(connection) => connection,
        }
    }
}
