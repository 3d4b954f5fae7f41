//! A SQLite node and its options.

use std::{
    fmt,
    path::Path,
    pin::Pin,
    sync::{Arc, OnceLock, atomic::AtomicBool},
    time::Duration,
};

use shardis_core::ConfigError;
use sqlx::{Error, SqlSafeStr, SqliteConnection};
use tokio::sync::RwLock;

use super::{driver::SqliteDriver, url::Target};
use crate::{
    common::probe::{ProbeOptions, probe_setters},
    sql::{Budget, Pool, PoolOptions, lifetime_setters, probe_by_statement},
};

/// SQLite takes the time in milliseconds as an `i32`, and sqlx panics at more.
const LONGEST_BUSY_TIMEOUT: Duration = Duration::from_millis(i32::MAX as u64);

/// One SQLite database, as a node of a cluster.
///
/// Making one opens nothing and needs no runtime. Options that cannot work are reported when the
/// cluster is built.
///
/// ```
/// # use shardis_probes as shardis;
/// use shardis::sqlite::Sqlite;
///
/// let node = Sqlite::from_path("data/a.db")?.create_if_missing(true);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Sqlite {
    pub(super) target: Target,
    pub(super) options: PoolOptions<SqliteConnection>,
    pub(super) probe: ProbeOptions<SqliteConnection, Error>,
    /// Whether damage was met, and no probe has found the file sound since.
    pub(super) damaged: AtomicBool,
    /// Calls share it, and a probe has it alone: its locks on the file could make a call fail.
    pub(super) turns: Arc<RwLock<()>>,
    pub(super) label: crate::sql::Label,
    pool: OnceLock<Pool<SqliteDriver>>,
}

impl Sqlite {
    /// A node at a URL such as `sqlite://data/a.db`. The file must exist, unless the URL ends in
    /// `?mode=rwc`.
    ///
    /// `sqlite::memory:` is one database that all of this node's connections share, and that
    /// lasts as long as the node.
    pub fn new(url: impl AsRef<str>) -> Result<Self, ConfigError> {
        Target::from_url(url.as_ref()).map(Self::with_target)
    }

    /// A node for the file at `path`, in which `?` and `%` need no escaping.
    pub fn from_path(path: impl AsRef<Path>) -> Result<Self, ConfigError> {
        Target::from_path(path.as_ref()).map(Self::with_target)
    }

    fn with_target(target: Target) -> Self {
        Self {
            target,
            options: PoolOptions::new(4),
            probe: ProbeOptions::new(),
            damaged: AtomicBool::new(false),
            turns: Arc::default(),
            label: Default::default(),
            pool: OnceLock::new(),
        }
    }

    /// Whether to create the file if it is not there at first use: no by default. A file that
    /// goes missing later is a fault either way.
    #[must_use]
    pub fn create_if_missing(mut self, create: bool) -> Self {
        self.target.create = create;
        self.changed()
    }

    /// How many calls can use the node at once: 4 by default. Each connection has a thread.
    #[must_use]
    pub fn pool_size(mut self, size: usize) -> Self {
        self.options.size = size;
        self.changed()
    }

    /// How long opening a connection may take, with its hook: 5 s by default.
    #[must_use]
    pub fn connect_timeout(mut self, timeout: Duration) -> Self {
        self.options.connect_timeout = timeout;
        self.changed()
    }

    lifetime_setters!();

    /// How long a statement waits for another connection's lock: 5 s by default.
    #[must_use]
    pub fn busy_timeout(mut self, timeout: Duration) -> Self {
        let timeout = timeout.min(LONGEST_BUSY_TIMEOUT);
        self.target.options = self.target.options.busy_timeout(timeout);
        self.changed()
    }

    /// Runs `hook` on each new connection, every probe's too. If it fails on a sound database,
    /// the node is reported as misconfigured.
    #[must_use]
    pub fn after_connect<F>(mut self, hook: F) -> Self
    where
        F: for<'c> Fn(
            &'c mut SqliteConnection,
        ) -> Pin<Box<dyn Future<Output = Result<(), Error>> + Send + 'c>>,
        F: Send + Sync + 'static,
    {
        self.options.after_connect = Some(Arc::new(hook));
        self.changed()
    }

    /// Probes with this statement. The node is healthy if it runs without an error.
    #[must_use]
    pub fn probe_statement(mut self, sql: impl SqlSafeStr) -> Self {
        probe_by_statement(&mut self.probe, sql.into_sql_str());
        self
    }

    probe_setters! {
        /// Probes with this closure, on the probe's own connection, once the file is known to be
        /// readable.
        SqliteConnection, Error
    }

    /// Drops any connections that were made with the earlier options.
    fn changed(mut self) -> Self {
        self.pool.take();
        self
    }

    pub(super) fn pool(&self) -> &Pool<SqliteDriver> {
        self.pool.get_or_init(|| {
            let driver = SqliteDriver::new(self.target.clone(), self.options.clone());
            Pool::new(
                driver,
                &self.options,
                [Budget::unlimited(), Budget::unlimited()],
            )
        })
    }
}

impl fmt::Debug for Sqlite {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Sqlite")
            .field("address", &self.target.address())
            .field("pool_size", &self.options.size)
            .finish_non_exhaustive()
    }
}
