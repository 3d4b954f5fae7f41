//! Opening, checking and tidying Postgres connections.

use std::{
    io::ErrorKind,
    ops::{Deref, DerefMut},
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU32, Ordering::Relaxed},
    },
    time::Duration,
};

use futures::stream::BoxStream;
use shardis_core::{Fault, LeaseRequest, Role};
use sqlx::{
    Connection, Error, Executor, PgConnection, PgPool, Postgres, Row, postgres::PgConnectOptions,
};
use tokio::time::Instant;

use super::{
    borrowed::{Borrowed, Lender},
    errors, url,
};
use crate::{
    common::io,
    sql::{Driver, Item, PoolOptions, Statement, connect_alike},
};

/// No server restarts faster than this, and a busy pool never waits this long.
const DOUBT_BEFORE_WRITE: Duration = Duration::from_millis(25);
/// A read can be rerun after an error, but not after the silence of a firewall that forgot the
/// connection.
const DOUBT_BEFORE_READ: Duration = Duration::from_secs(30);
const LONGEST_ROUND_TRIP: Duration = Duration::from_millis(500);

const ROLE: &str = "select pg_is_in_recovery()";
/// Makes the server stop a query whose socket has closed. Not a start-up option: poolers refuse
/// those that they do not know.
const ROLE_AND_WATCH: &str =
    "select pg_is_in_recovery(), set_config('client_connection_check_interval', '100ms', false)";
/// The two times are equal only in the first statement of a transaction. A blind `ROLLBACK` would
/// put a warning in the server's log each time. A migration that fails keeps its advisory lock.
const SETTLE: &str =
    "select transaction_timestamp() = statement_timestamp(), pg_advisory_unlock_all()";

/// Where a node's connections come from.
#[derive(Clone)]
pub(super) enum Source {
    Options(Arc<PgConnectOptions>),
    Pool(PgPool),
}

impl Source {
    /// Read anew each time: the owner of a pool may rotate its password.
    pub(super) fn options(&self) -> Arc<PgConnectOptions> {
        match self {
            Self::Options(options) => Arc::clone(options),
            Self::Pool(pool) => pool.connect_options(),
        }
    }

    pub(super) fn is_same(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Options(one), Self::Options(other)) => connect_alike(&**one, &**other),
            // The handles of one pool share its options.
            (Self::Pool(one), Self::Pool(other)) => std::ptr::eq(one.options(), other.options()),
            _ => false,
        }
    }
}

pub(super) struct PgDriver {
    source: Source,
    pub(super) options: PoolOptions<PgConnection>,
    lender: Lender,
    standby: AtomicBool,
    /// False once the server has refused to watch sockets: before version 14, or on Windows.
    watches: AtomicBool,
    round_trip_micros: AtomicU32,
}

pub(super) enum Session {
    Own(PgConnection),
    Borrowed(Borrowed),
}

impl PgDriver {
    pub(super) fn new(source: Source, options: PoolOptions<PgConnection>) -> Self {
        Self {
            source,
            options,
            lender: Lender::default(),
            standby: AtomicBool::new(false),
            watches: AtomicBool::new(true),
            round_trip_micros: AtomicU32::new(0),
        }
    }

    /// Whether the node was a standby when last asked.
    pub(super) fn is_standby(&self) -> bool {
        self.standby.load(Relaxed)
    }

    /// Makes a connection that belongs to no pool.
    pub(super) async fn connect(&self) -> Result<PgConnection, Error> {
        let options = self.source.options();
        let connecting = async {
            let connected = PgConnection::connect_with(&options).await;
            let mut connection = connected.map_err(|error| explain(error, &options))?;
            self.greet(&mut connection).await?;
            let hook = self.options.run_hook(&mut connection, errors::classify);
            hook.await?;
            Ok(connection)
        };
        self.options.in_time(connecting).await
    }

    /// Readies a connection for queries that may be abandoned, and learns the node's role, which
    /// no probe may ever ask for.
    pub(super) async fn greet(&self, connection: &mut PgConnection) -> Result<(), Error> {
        if self.watches.load(Relaxed) {
            match self.ask_role(connection, ROLE_AND_WATCH).await {
                Err(Error::Database(refusal)) if is_unsupported(refusal.code().as_deref()) => {
                    self.watches.store(false, Relaxed);
                }
                Err(error) if errors::is_broken(&error) => return Err(error),
                _ => return Ok(()),
            }
        }
        match self.role(connection).await {
            Err(error) if errors::is_broken(&error) => Err(error),
            _ => Ok(()),
        }
    }

    pub(super) async fn role(&self, connection: &mut PgConnection) -> Result<Role, Error> {
        self.ask_role(connection, ROLE).await
    }

    async fn ask_role(&self, db: &mut PgConnection, sql: &'static str) -> Result<Role, Error> {
        let start = Instant::now();
        let standby = db.fetch_one(sql).await?.try_get(0)?;
        let micros = start.elapsed().min(LONGEST_ROUND_TRIP).subsec_micros();
        self.round_trip_micros.store(micros, Relaxed);
        self.standby.store(standby, Relaxed);
        Ok(if standby {
            Role::Replica
        } else {
            Role::Primary
        })
    }
}

/// An unknown setting or function, or a value that this platform cannot honour.
fn is_unsupported(code: Option<&str>) -> bool {
    code.is_some_and(|code| matches!(code.get(..2), Some("42" | "22" | "0A")))
}

/// Tells the failures that need a person from the I/O errors that sqlx reports them as.
fn explain(error: Error, options: &PgConnectOptions) -> Error {
    let over_tcp = options.get_socket().is_none() && !options.get_host().starts_with('/');
    match error {
        Error::Io(error) if error.kind() == ErrorKind::InvalidData => Error::Tls(error.into()),
        Error::Io(error) if error.kind() == ErrorKind::NotFound && over_tcp => {
            let cause = io::describe(&error);
            Error::Tls(format!("cannot read a certificate or key: {cause}").into())
        }
        Error::Protocol(message) if message.contains("authentication") => {
            Error::Configuration(message.into())
        }
        // The server quotes the name of a database or user that it does not know.
        Error::Database(ref refusal)
            if url::has_stray_parameter(options) && errors::classify(&error) == Fault::Config =>
        {
            Error::Configuration(url::redact(refusal.message()).into())
        }
        other => other,
    }
}

impl Driver for PgDriver {
    type Db = Postgres;
    type Session = Session;

    const LINGER: Duration = Duration::from_millis(100);

    async fn open(&self) -> Result<Session, Error> {
        match &self.source {
            Source::Options(_) => self.connect().await.map(Session::Own),
            Source::Pool(pool) => self.lender.borrow(pool, self).await.map(Session::Borrowed),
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
        Duration::from_micros(self.round_trip_micros.load(Relaxed).into())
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
