//! A Postgres node and its options.

use std::{
    fmt,
    path::Path,
    pin::Pin,
    sync::{Arc, OnceLock, atomic::AtomicBool},
    time::Duration,
};

use parking_lot::Mutex;
use shardis_core::{ConfigError, LeaseRequest, LogStatus};
use sqlx::{
    Error, PgConnection, PgPool, SqlSafeStr,
    postgres::{PgConnectOptions, PgSslMode},
};
use tokio::{sync::Notify, time::Instant};

use super::{
    connector::{Connector, Extras},
    credentials::{Credentials, Provider},
    driver::PgDriver,
    errors,
    home::Home,
    lender::Lender,
    pooler::Pooler,
    server::Servers,
    signs::Signs,
    standby::Standby,
    target::{Source, Target},
    url, wrap,
};
use crate::{
    common::probe::{ProbeOptions, probe_setters},
    sql::{Budget, Held, Label, Pool, PoolOptions, Purpose, lifetime_setters, probe_by_statement},
};

static SERVERS: Servers<PgDriver> = Servers::new();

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
    pub(super) extras: Extras,
    pub(super) signs: Signs,
    /// Whether the connection of the latest write had led to a standby.
    pub(super) writes_to_standby: AtomicBool,
    pub(super) is_role_doubted: AtomicBool,
    pub(super) standby: Standby,
    pub(super) label: Label,
    /// What was last found in its schema, if that was its own.
    pub(super) home: Mutex<Option<Arc<Home>>>,
    pub(super) pruned: Mutex<Option<Instant>>,
    /// Rings when a probe gets no word from the server.
    pub(super) unanswered: Notify,
    /// What it last said of its WAL.
    pub(super) log: Mutex<Option<LogStatus>>,
    pub(super) pool: OnceLock<Pool<PgDriver>>,
}

impl Postgres {
    /// A node at a `postgres://` or `postgresql://` URL, with a pool of its own.
    ///
    /// It is read as libpq reads it, and a parameter that cannot be honoured is refused. What it
    /// leaves out comes from the `PG*` variables and `.pgpass`.
    pub fn new(url: impl AsRef<str>) -> Result<Self, ConfigError> {
        let parsed = url::parse(url.as_ref())?;
        let mut node = Self::with_source(Source::Own(Arc::new(parsed.target)));
        node.extras.pooler = parsed.pooler;
        Ok(match parsed.connect_timeout {
            Some(timeout) => node.connect_timeout(timeout),
            None => node,
        })
    }

    /// As [`new`](Self::new), from sqlx's own options.
    pub fn from_options(options: PgConnectOptions) -> Self {
        // This drops the certificates that sqlx may have read, and that would not compare equal.
        let mode = options.get_ssl_mode();
        Self::with_source(Source::Own(Arc::new(Target::at(options.ssl_mode(mode)))))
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
            extras: Extras::default(),
            signs: Signs::default(),
            writes_to_standby: AtomicBool::new(false),
            is_role_doubted: AtomicBool::new(false),
            standby: Standby::default(),
            label: Label::default(),
            home: Mutex::default(),
            pruned: Mutex::default(),
            unanswered: Notify::new(),
            log: Mutex::default(),
            pool: OnceLock::new(),
        }
    }

    /// How many calls can use the node at once: 10 by default. With
    /// [`from_pool`](Self::from_pool), the pool's size is both the default and the most.
    #[must_use]
    pub fn pool_size(mut self, size: usize) -> Self {
        self.options.size = match &self.source {
            Source::Own(_) => size,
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

    lifetime_setters!();

    /// The most connections that this process opens to the node's host and port, for all of its
    /// nodes there: by default, three quarters of what the server allows. If they differ, the
    /// least holds.
    #[must_use]
    pub fn server_connections(mut self, most: usize) -> Self {
        self.extras.server_connections = Some(most);
        self.connecting("server_connections", |options| options)
    }

    /// Says what lies between the node and its server. By default each new connection finds out.
    /// If one finds that this is less careful than it must be, the node is misconfigured.
    #[must_use]
    pub fn pooler(mut self, pooler: Pooler) -> Self {
        self.extras.pooler = Some(pooler);
        self.changed()
    }

    /// Calls `fetch` for the login of each new connection, within the connect timeout. Have it keep
    /// a token for as long as that is valid. Its error is shown in reports.
    ///
    /// ```
    /// # use shardis_probes as shardis;
    /// use shardis::postgres::{Credentials, Postgres};
    ///
    /// let node = Postgres::new("postgres://app@db-a/orders")?.credentials_with(|| async {
    ///     let token = tokio::fs::read_to_string("/run/secrets/token").await?;
    ///     Ok::<_, std::io::Error>(Credentials::password(token.trim()))
    /// });
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[must_use]
    pub fn credentials_with<F, E>(mut self, fetch: impl Fn() -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<Credentials, E>> + Send + 'static,
        E: Into<Box<dyn std::error::Error + Send + Sync>>,
    {
        self.extras.credentials = Some(Provider::new(fetch));
        self.connecting("credentials_with", |options| options)
    }

    /// Runs `hook` on each new connection, the probe's too, and again whenever one has been reset.
    /// If it fails on a sound connection, the node is reported as misconfigured.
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
            options.ssl_root_cert(&path)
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
        edit: impl Fn(PgConnectOptions) -> PgConnectOptions,
    ) -> Self {
        match &mut self.source {
            Source::Own(target) => *target = Arc::new(target.edited(edit)),
            Source::Pool(_) => self.misplaced = Some(option),
        }
        self.changed()
    }

    /// Drops any connections that were made with the earlier options.
    fn changed(mut self) -> Self {
        self.pool.take();
        self
    }

    pub(super) fn connector(&self) -> &Connector {
        &self.pool().driver().connector
    }

    pub(super) fn pool(&self) -> &Pool<PgDriver> {
        self.pool.get_or_init(|| {
            let (source, options) = (self.source.clone(), self.options.clone());
            let most = self.extras.server_connections;
            let member = SERVERS.join(source.target().server(), options.size, most);
            let mut budgets = [Purpose::Calls, Purpose::Probes].map(|it| member.budget(it).clone());
            if let Source::Pool(_) = source {
                budgets[Purpose::Calls as usize] = Budget::unlimited();
            }
            let driver = PgDriver {
                connector: Connector::new(member.id, source, options, self.extras.clone()),
                lender: Lender::new(),
                member,
            };
            Pool::new(driver, &self.options, budgets)
        })
    }

    /// Refuses a connection that leads to another shard's schema, and learns what this one has.
    pub(super) async fn check_home(&self, held: &mut Held<PgDriver>) -> Result<Arc<Home>, Error> {
        let home = Arc::new(held.run(|_, db| Box::pin(Home::look(db))).await?);
        let checked = self.label.check(&home.label);
        *self.home.lock() = checked.is_ok().then(|| home.clone());
        checked.inspect_err(|_| self.pool().retire())?;
        held.notes().is_checked = true;
        Ok(home)
    }

    /// Begins the transaction of a lease behind a transaction pooler, on a new connection if this
    /// one has died.
    pub(super) async fn wrap(
        &self,
        mut held: Held<PgDriver>,
        purpose: Purpose,
        request: LeaseRequest,
    ) -> Result<Held<PgDriver>, Error> {
        let mut retries = 0..1;
        while held.session().pooler == Pooler::Transaction && held.session().wrap.is_none() {
            let opened = held.run(|driver, session| {
                Box::pin(async move {
                    wrap::open(&driver.connector, session, request.is_write(), None).await?;
                    match purpose {
                        Purpose::Calls => super::types::show(session).await,
                        _ => Ok(()),
                    }
                })
            });
            if let Err(error) = opened.await {
                if errors::classify(&error) != shardis_core::Fault::Node || retries.next().is_none()
                {
                    return Err(error);
                }
                drop(held);
                held = self.pool().lease(purpose, request).await?;
            }
        }
        Ok(held)
    }
}

impl fmt::Debug for Postgres {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Postgres")
            .field("address", &self.source.target().address())
            .field("pool_size", &self.options.size)
            .finish_non_exhaustive()
    }
}
