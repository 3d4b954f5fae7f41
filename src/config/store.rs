//! Which store a URL is of, and the `store` table of a cluster.

use std::{fmt, path::PathBuf};

use serde::Deserialize;

use super::{
    problem::{At, Problem},
    values::{Count, Span, names},
};

/// A kind of database.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Store {
    /// `postgres://` or `postgresql://`.
    Postgres,
    /// `mongodb://` or `mongodb+srv://`.
    Mongo,
    /// `redis://` or `rediss://`, each also with `+sentinel`.
    Redis,
    /// `sqlite:`.
    Sqlite,
}

impl Store {
    pub(super) fn of(url: &str) -> Result<Self, &'static str> {
        let scheme = url.split_once(':').map_or("", |(scheme, _)| scheme);
        match scheme.to_ascii_lowercase().as_str() {
            "postgres" | "postgresql" => Ok(Self::Postgres),
            "mongodb" | "mongodb+srv" => Ok(Self::Mongo),
            "redis" | "rediss" | "redis+sentinel" | "rediss+sentinel" => Ok(Self::Redis),
            "sqlite" => Ok(Self::Sqlite),
            _ => Err("a URL must start with postgres://, mongodb://, redis:// or sqlite:"),
        }
    }
}

impl fmt::Display for Store {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Postgres => "Postgres",
            Self::Mongo => "MongoDB",
            Self::Redis => "Redis",
            Self::Sqlite => "SQLite",
        })
    }
}

// Public only because a sealed trait's method names it.
#[cfg_attr(
    not(feature = "cli"),
    allow(dead_code, reason = "each store reads only its own")
)]
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[serde(expecting = "a table such as [clusters.orders.store]")]
pub struct StoreSection {
    pub(super) connect_timeout: Option<Span>,
    pub(super) degraded_after: Option<Span>,
    pub(super) pool_size: Option<Count>,
    pub(super) max_lifetime: Option<Span>,
    pub(super) idle_timeout: Option<Span>,
    pub(super) server_connections: Option<Count>,
    pub(super) pooler: Option<PoolerName>,
    pub(super) dedicated_connections: Option<Count>,
    pub(super) primary_ping_period: Option<Span>,
    pub(super) tls_root_certificate: Option<PathBuf>,
    pub(super) probe_statement: Option<String>,
    pub(super) busy_timeout: Option<Span>,
    pub(super) create_if_missing: Option<bool>,
}

#[derive(Debug, Clone, Copy)]
pub(super) enum PoolerName {
    None,
    Session,
    Transaction,
}

names!(PoolerName, "pooler":
    "none" => Self::None,
    "session" => Self::Session,
    "transaction" => Self::Transaction,
);

impl StoreSection {
    /// Refuses options that this store does not have.
    pub(super) fn check(&self, store: Store) -> Result<(), Problem> {
        let (sql, file) = (
            matches!(store, Store::Postgres | Store::Sqlite),
            store == Store::Sqlite,
        );
        let (redis, postgres) = (store == Store::Redis, store == Store::Postgres);
        for (key, given, known) in [
            (
                "primary_ping_period",
                self.primary_ping_period.is_some(),
                redis,
            ),
            ("pool_size", self.pool_size.is_some(), !redis),
            (
                "dedicated_connections",
                self.dedicated_connections.is_some(),
                redis,
            ),
            (
                "tls_root_certificate",
                self.tls_root_certificate.is_some(),
                !file,
            ),
            ("max_lifetime", self.max_lifetime.is_some(), sql),
            ("idle_timeout", self.idle_timeout.is_some(), sql),
            (
                "server_connections",
                self.server_connections.is_some(),
                postgres,
            ),
            ("pooler", self.pooler.is_some(), postgres),
            ("probe_statement", self.probe_statement.is_some(), sql),
            ("busy_timeout", self.busy_timeout.is_some(), file),
            ("create_if_missing", self.create_if_missing.is_some(), file),
        ] {
            if given && !known {
                return Err(format!("{store} has no option `{key}`; remove it")).at(key);
            }
        }
        Ok(())
    }
}
