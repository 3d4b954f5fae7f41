//! Redis servers.

mod builder;
mod sentinel;

use std::ops::Deref;
use std::path::Path;
use std::process::Stdio;

use tokio::process::Command;

pub use builder::RedisBuilder;
pub use sentinel::RedisGroup;

use crate::tls::Certificates;
use crate::wait::PATIENCE;
use crate::{Port, Proxy, Server, program};

/// A new, empty Redis server. It derefs to [`Server`], which can break and mend it.
///
/// It keeps an append-only file, so what it has acknowledged survives a kill.
#[derive(Debug)]
pub struct RedisServer {
    server: Server,
    password: Option<String>,
    tls: Option<Certificates>,
    _cluster_bus: Option<Port>,
}

impl RedisServer {
    /// The default password, odd enough that a test can search output for it.
    pub const PASSWORD: &str = "xyzzy-plugh-4711";

    /// Starts a server with the default options.
    pub async fn start() -> Self {
        Self::builder().start().await
    }

    /// Options for a replica, or for a server with TLS, a password or settings of its own.
    pub fn builder() -> RedisBuilder {
        RedisBuilder::default()
    }

    /// The URL, with the password and no database number. With TLS its scheme is `rediss`.
    pub fn url(&self) -> String {
        self.url_at(self.port())
    }

    /// As [`url`](Self::url), but through `proxy`.
    pub fn url_via(&self, proxy: &Proxy) -> String {
        self.url_at(proxy.port())
    }

    /// The PEM file of the authority that signed the server's certificate.
    ///
    /// # Panics
    ///
    /// If the server was started without [`tls`](RedisBuilder::tls).
    pub fn ca_path(&self) -> &Path {
        let tls = self.tls.as_ref();
        &tls.expect("this server was started without TLS").authority
    }

    /// Runs a command through `redis-cli`, past any proxy, and returns the reply: one item to a
    /// line.
    ///
    /// # Panics
    ///
    /// If the command fails.
    pub async fn command(&self, words: &[&str]) -> String {
        let reply = self.try_command(words).await;
        reply.unwrap_or_else(|error| panic!("{words:?} failed: {error}"))
    }

    /// As [`command`](Self::command), but returns the message of a failure.
    pub async fn try_command(&self, words: &[&str]) -> Result<String, String> {
        let mut cli = Command::new(program::find("redis-cli", []));
        cli.args(["-e", "-h", "127.0.0.1", "-p", &self.port().to_string()]);
        match &self.password {
            Some(password) => cli.env("REDISCLI_AUTH", password),
            None => cli.env_remove("REDISCLI_AUTH"),
        };
        if let Some(tls) = &self.tls {
            cli.args(["--tls", "--cacert"]).arg(&tls.authority);
        }
        cli.args(words).stdin(Stdio::null()).kill_on_drop(true);
        let output = tokio::time::timeout(PATIENCE, cli.output())
            .await
            .map_err(|_| format!("no answer in {PATIENCE:?}"))?
            .expect("run redis-cli");
        let text = |bytes| String::from_utf8_lossy(bytes).trim_end().to_owned();
        if output.status.success() {
            Ok(text(&output.stdout))
        } else {
            Err(text(&output.stderr) + &text(&output.stdout))
        }
    }

    /// One field of `INFO`, such as `blocked_clients`; empty if there is no such field.
    pub async fn info(&self, field: &str) -> String {
        let info = match self.try_command(&["INFO"]).await {
            Ok(info) => info,
            // A sentinel ends a server's connections as it changes its role.
            Err(_) => self.command(&["INFO"]).await,
        };
        let mut lines = info.lines();
        let value = lines.find_map(|line| line.strip_prefix(field)?.strip_prefix(':'));
        value.unwrap_or_default().to_owned()
    }

    fn url_at(&self, port: u16) -> String {
        let scheme = if self.tls.is_some() {
            "rediss"
        } else {
            "redis"
        };
        let login = self.password.as_ref().map(|password| {
            let escape = |byte: u8| match byte {
                b'-' | b'0'..=b'9' | b'A'..=b'Z' | b'a'..=b'z' => char::from(byte).to_string(),
                _ => format!("%{byte:02X}"),
            };
            format!(":{}@", password.bytes().map(escape).collect::<String>())
        });
        format!("{scheme}://{}127.0.0.1:{port}", login.unwrap_or_default())
    }
}

impl Deref for RedisServer {
    type Target = Server;

    fn deref(&self) -> &Server {
        &self.server
    }
}
