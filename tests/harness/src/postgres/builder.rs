//! Configuring and starting a Postgres server.

use std::fs;

use rustix::process::Signal;

use super::{DATA, PostgresServer, install, template};
use crate::sandbox::{Account, Sandbox};
use crate::server::Launch;
use crate::tls::Certificates;
use crate::{Port, Proxy, Server, eventually};

const DEFAULTS: &[(&str, &str)] = &[
    ("listen_addresses", "127.0.0.1"),
    ("unix_socket_directories", ""),
    // Tests kill processes and never the kernel, so nothing committed is lost without these.
    ("fsync", "off"),
    ("full_page_writes", "off"),
    // A standby has no slot, and a checkpoint must not remove what it has yet to fetch.
    ("wal_keep_size", "64MB"),
    ("shared_buffers", "16MB"),
    // Files in the data folder, where the default would outlive a killed server in /dev/shm.
    ("dynamic_shared_memory_type", "mmap"),
];

/// A killed server leaves a System V segment, whose id is on line 7 of its lock file. A restart
/// reclaims it, and a clean stop removes both.
pub(super) const RELEASE_SHARED_MEMORY: &str =
    r#"sed -n 7p data/postmaster.pid | { read -r _ id && ipcrm -m "$id"; }"#;

/// Options for a [`PostgresServer`].
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct PostgresBuilder {
    settings: Vec<(String, String)>,
    tls: bool,
    /// The port of the primary to follow.
    upstream: Option<u16>,
}

impl PostgresBuilder {
    /// Sets a server parameter, such as `max_connections`. `ALTER SYSTEM` can still override it.
    pub fn setting(mut self, name: &str, value: impl ToString) -> Self {
        self.settings.push((name.to_owned(), value.to_string()));
        self
    }

    /// Offers TLS, with a certificate for `localhost` and `127.0.0.1` from a new authority
    /// ([`PostgresServer::ca_path`]). Plain connections are still accepted.
    pub fn tls(mut self) -> Self {
        self.tls = true;
        self
    }

    /// Makes the server a streaming standby, from a base backup of `primary`.
    /// [`start`](Self::start) then also waits until it streams.
    pub fn standby_of(self, primary: &PostgresServer) -> Self {
        self.following(primary.port())
    }

    /// As [`standby_of`](Self::standby_of), for the primary behind `proxy`.
    pub fn standby_via(self, proxy: &Proxy) -> Self {
        self.following(proxy.port())
    }

    fn following(mut self, port: u16) -> Self {
        self.upstream = Some(port);
        self.setting("primary_conninfo", PostgresServer::url_at(port))
            .setting("wal_retrieve_retry_interval", "100ms")
    }

    /// Starts the server and waits until it accepts clients.
    pub async fn start(self) -> PostgresServer {
        let program = install::find("postgres");
        let port = Port::reserve();
        let upstream = self.upstream;
        let sandbox = tokio::task::spawn_blocking(move || {
            let sandbox = Sandbox::new(Account::instead_of_root("postgres"), RELEASE_SHARED_MEMORY);
            match upstream {
                Some(port) => back_up(&sandbox, port),
                None => template::instantiate(&sandbox).expect("make a data folder"),
            }
            sandbox
        });
        let sandbox = sandbox
            .await
            .unwrap_or_else(|e| std::panic::resume_unwind(e.into_panic()));
        let tls = self
            .tls
            .then(|| Certificates::issue(&sandbox).expect("make certificates"));
        sandbox.write(
            &format!("{DATA}/postgresql.conf"),
            &self.configuration(&port, tls.as_ref()),
        );

        let args = vec!["-D".to_owned(), DATA.to_owned()];
        let launch = Launch {
            program,
            args,
            stop_signal: Signal::INT,
            is_ready,
        };
        let server = PostgresServer {
            server: Server::start(sandbox, port, launch).await,
            tls,
        };
        if upstream.is_some() {
            let status = "select status from pg_stat_wal_receiver";
            let streams = async || server.sql(status).await == "streaming";
            eventually("the standby streams", streams).await;
        }
        server
    }

    fn configuration(&self, port: &Port, tls: Option<&Certificates>) -> String {
        let mut text = String::new();
        let mut set = |name: &str, value: &str| {
            text += &format!(
                "{name} = '{}'\n",
                value.replace('\\', r"\\").replace('\'', "''")
            );
        };
        set("port", &port.number().to_string());
        DEFAULTS.iter().for_each(|(name, value)| set(name, value));
        if let Some(tls) = tls {
            set("ssl", "on");
            set("ssl_cert_file", &tls.certificate.to_string_lossy());
            set("ssl_key_file", &tls.key.to_string_lossy());
        }
        self.settings
            .iter()
            .for_each(|(name, value)| set(name, value));
        text
    }
}

/// Fills the data folder with a copy of the server at `port`, marked as a standby.
fn back_up(sandbox: &Sandbox, port: u16) {
    // The address is given twice, so that no PGHOSTADDR can lead elsewhere.
    let url = PostgresServer::url_at(port) + "?hostaddr=127.0.0.1";
    let args = ["-D", DATA, "-d", &url, "--checkpoint=fast", "--no-sync"];
    sandbox.run(&install::find("pg_basebackup"), &args);
    sandbox.write(&format!("{DATA}/standby.signal"), "");
}

/// Reads the lock file, as `pg_ctl` does. The id on its first line tells it from a stale one.
fn is_ready(server: &Server) -> bool {
    let lock_file = server.folder().join(DATA).join("postmaster.pid");
    let text = fs::read_to_string(lock_file).unwrap_or_default();
    let line = |index| text.lines().nth(index).map(str::trim);
    line(0).and_then(|pid| pid.parse().ok()) == server.pid() && line(7) == Some("ready")
}
