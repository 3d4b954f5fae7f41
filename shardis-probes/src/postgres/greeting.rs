//! What a new connection learns of its server, in one round trip.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::Relaxed},
};

use sqlx::{AssertSqlSafe, Error, Executor, PgConnection, Row, postgres::PgRow};

use super::{errors, settings::Settings};

/// The setting that makes the server stop a query whose socket has closed. Not a start-up option:
/// poolers refuse those that they do not know.
pub(super) const WATCH: (&str, &str) = ("client_connection_check_interval", "100ms");

const IDENTITY: &str = "pg_is_in_recovery(), current_setting('transaction_read_only') = 'on', \
    pg_backend_pid(), (extract(epoch from pg_postmaster_start_time()) * 1000000)::int8";

/// sqlx gives `DateStyle` as it logs in. A pooler logs in by itself, and sets it afterwards.
const IS_POOLED: &str =
    "coalesce((select source <> 'client' from pg_settings where name = 'DateStyle'), false)";

const ROOM: &str = "current_setting('max_connections')::int \
    - current_setting('superuser_reserved_connections')::int \
    - coalesce(current_setting('reserved_connections', true)::int, 0)";

const INHERITED: &str = "(select coalesce(string_agg(name || '=' || current_setting(name), chr(1)), '') \
    from (select name from pg_settings where source = 'session' \
        and name <> 'client_connection_check_interval' \
        union all select 'role' where current_setting('role') <> 'none') inherited)";

#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Identity {
    pub(super) is_standby: bool,
    pub(super) is_read_only: bool,
    /// The server's process, and when the server was started.
    pub(super) process: Option<(i32, i64)>,
}

#[derive(Debug, Clone, Default)]
pub(super) struct Survey {
    pub(super) is_pooled: bool,
    /// How many clients the server allows.
    pub(super) room: Option<usize>,
    /// What was already set on the server's connection, by a pooler or by another of its clients.
    pub(super) inherited: Arc<Settings>,
}

/// Remembers what the server has refused to be asked.
pub(super) struct Greeter {
    /// False before version 14, and on Windows.
    watches: AtomicBool,
}

impl Greeter {
    pub(super) fn new() -> Self {
        let watches = AtomicBool::new(true);
        Self { watches }
    }

    pub(super) fn watch(&self) -> Option<(&'static str, &'static str)> {
        self.watches.load(Relaxed).then_some(WATCH)
    }

    /// Also readies the connection for queries that may be abandoned, unless it is a pooler's. The
    /// survey costs the server a millisecond, so it is made only if none is `known`.
    pub(super) async fn greet(
        &self,
        connection: &mut PgConnection,
        known: Option<Survey>,
    ) -> Result<(Identity, Survey), Error> {
        let (columns, is_pooled) = match &known {
            Some(known) => (
                IDENTITY.into(),
                if known.is_pooled { "true" } else { "false" },
            ),
            None => (
                format!("{IDENTITY}, {IS_POOLED}, {ROOM}, {INHERITED}"),
                IS_POOLED,
            ),
        };
        if let Some((name, value)) = self.watch() {
            let watch = format!("set_config('{name}', '{value}', {is_pooled})");
            match ask(connection, format!("select {columns}, {watch}")).await? {
                Some(row) => return read(&row, known),
                None => self.watches.store(false, Relaxed),
            }
        }
        if let Some(row) = ask(connection, format!("select {columns}")).await? {
            return read(&row, known);
        }
        // It speaks the protocol, and is not quite Postgres.
        let role = ask(connection, "select pg_is_in_recovery()".into()).await?;
        let is_standby = role.is_some_and(|row| row.try_get(0).unwrap_or(false));
        let identity = Identity {
            is_standby,
            is_read_only: is_standby,
            process: None,
        };
        Ok((identity, Survey::default()))
    }
}

/// The server's process of the moment, for a connection on which that changes.
pub(super) async fn process(connection: &mut PgConnection) -> Result<Option<(i32, i64)>, Error> {
    let row = ask(connection, format!("select {IDENTITY}")).await?;
    let read = row.map(|row| read(&row, Some(Survey::default())));
    Ok(read.transpose()?.and_then(|(identity, _)| identity.process))
}

/// `None` if the server does not support it.
async fn ask(connection: &mut PgConnection, sql: String) -> Result<Option<PgRow>, Error> {
    match connection.fetch_one(AssertSqlSafe(sql)).await {
        Err(error) if errors::is_unsupported(&error) => Ok(None),
        row => row.map(Some),
    }
}

/// Unchecked, since these all come as text, whatever types a server gives them.
fn read(row: &PgRow, known: Option<Survey>) -> Result<(Identity, Survey), Error> {
    let is_pooled = known.is_none() && row.try_get_unchecked(4)?;
    let identity = Identity {
        is_standby: row.try_get_unchecked(0)?,
        is_read_only: row.try_get_unchecked(1)?,
        process: Option::zip(row.try_get_unchecked(2).ok(), row.try_get_unchecked(3).ok()),
    };
    let survey = match known {
        Some(known) => known,
        None => Survey {
            is_pooled,
            room: usize::try_from(row.try_get_unchecked(5).unwrap_or(-1_i64)).ok(),
            inherited: match is_pooled {
                true => Arc::new(inherited(row.try_get_unchecked(6)?)),
                false => Arc::default(),
            },
        },
    };
    Ok((identity, survey))
}

fn inherited(list: &str) -> Settings {
    let pairs = list.split('\u{1}').filter_map(|it| it.split_once('='));
    Settings(Vec::from_iter(
        pairs.map(|(name, value)| (name.to_ascii_lowercase(), value.into())),
    ))
}
