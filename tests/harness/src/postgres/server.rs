//! A Postgres server.

use std::ops::Deref;
use std::path::Path;
use std::process::Stdio;

use tokio::process::Command;

use super::{PostgresBuilder, install};

use crate::tls::Certificates;
use crate::wait::PATIENCE;
use crate::{Proxy, Server, eventually};

/// The data folder, inside the server's folder.
pub(super) const DATA: &str = "data";

/// A new, empty Postgres server. It derefs to [`Server`], which can break and mend it.
#[derive(Debug)]
pub struct PostgresServer {
    pub(super) server: Server,
    pub(super) tls: Option<Certificates>,
}

impl PostgresServer {
    /// The superuser.
    pub const USER: &str = "postgres";
    /// The superuser's password, odd enough that a test can search output for it.
    pub const PASSWORD: &str = "xyzzy-plugh-4711";
    /// The database that [`url`](Self::url) and [`sql`](Self::sql) use.
    pub const DATABASE: &str = "postgres";

    /// Starts a server with the default options.
    pub async fn start() -> Self {
        Self::builder().start().await
    }

    /// Options for a standby, or for a server with TLS or settings of its own.
    pub fn builder() -> PostgresBuilder {
        PostgresBuilder::default()
    }

    /// The superuser's URL, with the password and no query string.
    pub fn url(&self) -> String {
        Self::url_at(self.port())
    }

    /// As [`url`](Self::url), but through `proxy`.
    pub fn url_via(&self, proxy: &Proxy) -> String {
        Self::url_at(proxy.port())
    }

    /// The PEM file of the authority that signed the server's certificate.
    ///
    /// # Panics
    ///
    /// If the server was started without [`tls`](PostgresBuilder::tls).
    pub fn ca_path(&self) -> &Path {
        &self
            .tls
            .as_ref()
            .expect("this server was started without TLS")
            .authority
    }

    /// Restarts the server with a certificate from a new authority, whose file replaces the one at
    /// [`ca_path`](Self::ca_path).
    pub async fn renew_certificates(&self) {
        Certificates::issue(self.server.sandbox()).expect("make certificates");
        self.restart().await;
    }

    /// Runs SQL through `psql`, past any proxy and pool, and returns the rows: one to a line, with
    /// `|` between columns. Several statements run as one transaction.
    ///
    /// # Panics
    ///
    /// If the SQL fails.
    pub async fn sql(&self, sql: &str) -> String {
        self.try_sql(sql)
            .await
            .unwrap_or_else(|error| panic!("`{sql}` failed: {error}"))
    }

    /// Takes in a dump of another server's database.
    pub async fn restore_from(&self, other: &Self) {
        let mut dump = Command::new(install::find("pg_dump"));
        dump.env_clear().args(["--inserts", &other.url()]);
        let dump = dump.output().await.expect("run pg_dump");
        assert!(dump.status.success(), "{dump:?}");
        // Its commands for psql cannot go in one text with SQL.
        let dump = String::from_utf8_lossy(&dump.stdout);
        let statements = dump.lines().filter(|line| !line.starts_with('\\'));
        self.sql(&Vec::from_iter(statements).join("\n")).await;
    }

    /// As [`sql`](Self::sql), but returns the message of a failure.
    pub async fn try_sql(&self, sql: &str) -> Result<String, String> {
        let mut psql = Command::new(install::find("psql"));
        // Variables such as PGHOSTADDR would send the SQL to some other server.
        for (name, _) in std::env::vars_os() {
            if name.as_encoded_bytes().starts_with(b"PG") {
                psql.env_remove(name);
            }
        }
        psql.args([
            "--no-psqlrc",
            "--quiet",
            "--no-align",
            "--tuples-only",
            "--no-password",
        ])
        .args(["--command", sql, &self.url()])
        .env("PGCLIENTENCODING", "UTF8")
        .env("PGGSSENCMODE", "disable")
        .stdin(Stdio::null())
        .kill_on_drop(true);
        let output = tokio::time::timeout(PATIENCE, psql.output())
            .await
            .map_err(|_| format!("no answer in {PATIENCE:?}"))?
            .expect("run psql");
        let text = |bytes| String::from_utf8_lossy(bytes).trim_end().to_owned();
        if output.status.success() {
            Ok(text(&output.stdout))
        } else {
            Err(text(&output.stderr))
        }
    }

    /// Restarts the server as a standby that follows no primary: it serves reads and refuses writes.
    pub async fn restart_as_standby(&self) {
        self.stop().await;
        let signal = self.folder().join(DATA).join("standby.signal");
        std::fs::write(signal, "").expect("mark the server as a standby");
        self.restart().await;
    }

    /// Makes a standby a primary, and waits until it takes writes.
    pub async fn promote(&self) {
        assert_eq!(self.sql("select pg_promote()").await, "t");
    }

    /// Waits until this standby has replayed all that `primary` has committed so far.
    pub async fn catch_up_with(&self, primary: &Self) {
        let position = primary.sql("select pg_current_wal_flush_lsn()").await;
        let reached = format!("select pg_last_wal_replay_lsn() >= '{position}'");
        let level = async || self.sql(&reached).await == "t";
        eventually("the standby has caught up", level).await;
    }

    pub(crate) fn url_at(port: u16) -> String {
        format!(
            "postgres://{}:{}@127.0.0.1:{port}/{}",
            Self::USER,
            Self::PASSWORD,
            Self::DATABASE
        )
    }
}

impl Deref for PostgresServer {
    type Target = Server;

    fn deref(&self) -> &Server {
        &self.server
    }
}
