//! Opening Postgres connections, and what they tell of the server.

use std::{
    io::ErrorKind,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU32, Ordering::Relaxed},
    },
    time::Duration,
};

use shardis_core::{Fault, Role};
use sqlx::{Connection, Error, Executor, PgConnection, PgPool, Row, postgres::PgConnectOptions};
use tokio::time::Instant;

use super::{errors, url};
use crate::{
    common::io,
    sql::{PoolOptions, connect_alike},
};

const LONGEST_ROUND_TRIP: Duration = Duration::from_millis(500);

const ROLE: &str = "select pg_is_in_recovery()";
/// Makes the server stop a query whose socket has closed. Not a start-up option: poolers refuse
/// those that they do not know.
const ROLE_AND_WATCH: &str =
    "select pg_is_in_recovery(), set_config('client_connection_check_interval', '100ms', false)";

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

pub(super) struct Connector {
    pub(super) source: Source,
    pub(super) options: PoolOptions<PgConnection>,
    standby: AtomicBool,
    /// False once the server has refused to watch sockets: before version 14, or on Windows.
    watches: AtomicBool,
    round_trip_micros: AtomicU32,
}

impl Connector {
    pub(super) fn new(source: Source, options: PoolOptions<PgConnection>) -> Self {
        Self {
            source,
            options,
            standby: AtomicBool::new(false),
            watches: AtomicBool::new(true),
            round_trip_micros: AtomicU32::new(0),
        }
    }

    /// Whether the node was a standby when last asked.
    pub(super) fn is_standby(&self) -> bool {
        self.standby.load(Relaxed)
    }

    /// How long the server last took to answer.
    pub(super) fn round_trip(&self) -> Duration {
        Duration::from_micros(self.round_trip_micros.load(Relaxed).into())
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
