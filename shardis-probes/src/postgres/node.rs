//! A Postgres node and its options.

use std::{
    fmt,
    path::Path,
    pin::Pin,
    sync::{Arc, OnceLock},
    time::Duration,
};

use shardis_core::ConfigError;
use sqlx::{
    Error, PgConnection, PgPool, SqlSafeStr,
    postgres::{PgConnectOptions, PgSslMode},
};

use super::{
    connector::{Connector, Source},
    driver::PgDriver,
    standby::Standby,
    url,
};
use crate::{
    common::{
        kept::Kept,
        probe::{ProbeOptions, probe_setters},
    },
    sql::{Pool, PoolOptions, probe_by_statement},
};

/// One PostgreSQL server, as a node of a cluster.
///
/// Making one connects to nothing and needs no runtime. Options that cannot work are reported
/// when the cluster is built.
///
/// ```
/// # use shardis_probes as shardis;
/// use shardis::postgres::{Postgres, sqlx::Executor};
///
/// let node = Postgres::new("postgres://app@db-a/orders")?
///     .pool_size(20)
///     .after_connect(|db| Box::pin(async move {
///         db.execute("set search_path = shop").await?;
///         Ok(())
///     }));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Postgres {
    pub(super) source: Source,
    pub(super) options: PoolOptions<PgConnection>,
    pub(super) probe: ProbeOptions<PgConnection, Error>,
    /// An option that was set here, though only the user's pool can honour it.
    pub(super) misplaced: Option<&'static str>,
    pub(super) probe_connection: Kept<PgConnection>,
    pub(super) standby: Standby,
    pub(super) pool: OnceLock<Pool<PgDriver>>,
}

impl Postgres {
    /// A node at a `postgres://` or `postgresql://` URL, with a pool of its own.
    ///
    /// What the URL leaves out comes from the `PG*` variables and `.pgpass`, as in sqlx.
    pub fn new(url: impl AsRef<str>) -> Result<Self, ConfigError> {
        let (options, connect_timeout) = url::parse(url.as_ref())?;
        let node = Self::from_options(options);
        Ok(match connect_timeout {
            Some(timeout) => node.connect_timeout(timeout),
            None => node,
        })
    }

    /// As [`new`](Self::new), from sqlx's own options.
    pub fn from_options(options: PgConnectOptions) -> Self {
        Self::with_source(Source::Options(Arc::new(options)))
    }

    /// A node that borrows connections from a pool that you have already, and leaves it open at
    /// shutdown.
    ///
    /// A query costs up to four round trips this way, and one with [`new`](Self::new). Set TLS and
    /// hooks on the pool. Probes connect with the pool's connect options, outside the pool.
    pub fn from_pool(pool: PgPool) -> Self {
        Self::with_source(Source::Pool(pool)).pool_size(usize::MAX)
    }

    fn with_source(source: Source) -> Self {
        Self {
            source,
            options: PoolOptions::new(10),
            probe: ProbeOptions::new(),
            misplaced: None,
            probe_connection: Kept::new(),
            standby: Standby::default(),
            pool: OnceLock::new(),
        }
    }

    /// How many calls can use the node at once: 10 by default. With
    /// [`from_pool`](Self::from_pool), the pool's size is both the default and the most.
    #[must_use]
    pub fn pool_size(mut self, size: usize) -> Self {
        self.options.size = match &self.source {
            Source::Options(_) => size,
            Source::Pool(pool) => size.min(pool.options().get_max_connections() as usize),
        };
        self.changed()
    }

    /// How long a new connection may take, with TLS, login and hook: 5 s by default.
    #[must_use]
    pub fn connect_timeout(mut self, timeout: Duration) -> Self {
        self.options.connect_timeout = timeout;
        self.changed()
    }

    /// Runs `hook` on each new connection, the probe's too. If it fails on a sound connection,
    /// the node is reported as misconfigured.
    #[must_use]
    pub fn after_connect<F>(mut self, hook: F) -> Self
    where
        F: for<'c> Fn(
            &'c mut PgConnection,
        ) -> Pin<Box<dyn Future<Output = Result<(), Error>> + Send + 'c>>,
        F: Send + Sync + 'static,
    {
        self.options.after_connect = Some(Arc::new(hook));
        self.connecting("after_connect", |options| options)
    }

    /// Whether to use TLS and what to verify, in place of the URL's `sslmode`. Only
    /// [`PgSslMode::VerifyFull`] checks both the certificate and the host name.
    #[must_use]
    pub fn tls_mode(self, mode: PgSslMode) -> Self {
        self.connecting("tls_mode", |options| options.ssl_mode(mode))
    }

    /// A PEM file of certificate authorities to trust, in place of the URL's `sslrootcert`. It is
    /// consulted only in a [`tls_mode`](Self::tls_mode) that verifies.
    #[must_use]
    pub fn tls_root_certificate(self, path: impl AsRef<Path>) -> Self {
        self.connecting("tls_root_certificate", |options| {
            options.ssl_root_cert(path)
        })
    }

    /// Probes with this statement. The node is healthy if it runs without an error.
    #[must_use]
    pub fn probe_statement(mut self, sql: impl SqlSafeStr) -> Self {
        probe_by_statement(&mut self.probe, sql.into_sql_str());
        self
    }

    probe_setters! {
        /// Probes with this closure, on the probe's own connection. The node's role and lag are
        /// added to an outcome that has none, and a standby that is cut off is degraded all the
        /// same.
        PgConnection, Error
    }

    fn connecting(
        mut self,
        option: &'static str,
        edit: impl FnOnce(PgConnectOptions) -> PgConnectOptions,
    ) -> Self {
        match &mut self.source {
            Source::Options(options) => *options = Arc::new(edit((**options).clone())),
            Source::Pool(_) => self.misplaced = Some(option),
        }
        self.changed()
    }

    /// Drops any connections that were made with the earlier options.
    fn changed(mut self) -> Self {
        self.pool.take();
        self.probe_connection.take();
        self
    }

    pub(super) fn connector(&self) -> &Connector {
        &self.pool().driver().connector
    }

    pub(super) fn pool(&self) -> &Pool<PgDriver> {
        self.pool.get_or_init(|| {
            let connector = Connector::new(self.source.clone(), self.options.clone());
            Pool::new(PgDriver::new(connector), self.options.size)
        })
    }
}

impl fmt::Debug for Postgres {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Postgres")
            .field("address", &url::address(&self.source.options()))
            .field("pool_size", &self.options.size)
            .finish_non_exhaustive()
    }
}
