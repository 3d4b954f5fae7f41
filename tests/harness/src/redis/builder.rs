//! Configuring and starting a Redis server.

use rustix::process::Signal;

use super::RedisServer;
use crate::sandbox::Sandbox;
use crate::server::Launch;
use crate::tls::Certificates;
use crate::{Port, Server, eventually, program};

const DEFAULTS: &str = r#"
bind 127.0.0.1
save ""
# The file is written before each reply. Tests kill processes and never the kernel, so nothing
# acknowledged is lost without fsync.
appendonly yes
appendfsync no
repl-diskless-sync-delay 0
enable-debug-command local
"#;

/// Options for a [`RedisServer`].
#[derive(Clone, Debug)]
#[must_use]
pub struct RedisBuilder {
    settings: Vec<(String, String)>,
    password: Option<String>,
    tls: bool,
    replica: bool,
    valkey: bool,
}

impl Default for RedisBuilder {
    fn default() -> Self {
        Self {
            settings: Vec::new(),
            password: Some(RedisServer::PASSWORD.to_owned()),
            tls: false,
            replica: false,
            valkey: false,
        }
    }
}

impl RedisBuilder {
    /// Adds a line to the configuration file. `value` is written as it is, with no quotes.
    pub fn setting(mut self, name: &str, value: impl ToString) -> Self {
        self.settings.push((name.to_owned(), value.to_string()));
        self
    }

    /// Requires this password in place of [`RedisServer::PASSWORD`].
    pub fn password(mut self, password: &str) -> Self {
        self.password = Some(password.to_owned());
        self
    }

    /// Runs Valkey in place of Redis.
    pub fn valkey(mut self) -> Self {
        self.valkey = true;
        self
    }

    /// Lets clients in without a password.
    pub fn no_password(mut self) -> Self {
        self.password = None;
        self
    }

    /// Speaks only TLS, with a certificate for `localhost` and `127.0.0.1` from a new authority
    /// ([`RedisServer::ca_path`]).
    pub fn tls(mut self) -> Self {
        self.tls = true;
        self
    }

    /// Follows `primary`, which must be up and without TLS. [`start`](Self::start) then also waits
    /// for the first synchronisation.
    pub fn replica_of(mut self, primary: &RedisServer) -> Self {
        self.replica = true;
        if let Some(password) = &primary.password {
            self = self.setting("masterauth", quoted(password));
        }
        self.setting("replicaof", format!("127.0.0.1 {}", primary.port()))
    }

    /// Starts the server and waits until it accepts clients.
    pub async fn start(self) -> RedisServer {
        let program = match self.valkey {
            true => program::find_or_cached("valkey-server", "valkey-9"),
            false => program::find("redis-server", []),
        };
        let (port, sandbox) = (Port::reserve(), Sandbox::new(None, ":"));
        let tls = self
            .tls
            .then(|| Certificates::issue(&sandbox).expect("make certificates"));
        // Left alone, the bus takes the port 10,000 higher, which may be taken or out of range.
        let mut names = self.settings.iter().map(|(name, _)| name);
        let bus = names
            .any(|name| name == "cluster-enabled")
            .then(Port::reserve);
        let configuration = self.configuration(&port, bus.as_ref(), tls.as_ref());
        let file = sandbox.write("redis.conf", &configuration);
        let launch = Launch {
            program,
            args: vec![file.to_string_lossy().into_owned()],
            stop_signal: Signal::TERM,
            is_ready,
        };
        let server = RedisServer {
            server: Server::start(sandbox, port, launch).await,
            password: self.password,
            tls,
            _cluster_bus: bus,
        };
        if self.replica {
            let linked = async || server.info("master_link_status").await == "up";
            eventually("the replica follows its primary", linked).await;
        }
        server
    }

    fn configuration(&self, port: &Port, bus: Option<&Port>, tls: Option<&Certificates>) -> String {
        let mut text = DEFAULTS.to_owned();
        let mut set = |name: &str, value: &str| text += &format!("{name} {value}\n");
        let port = port.number().to_string();
        if let Some(tls) = tls {
            set("port", "0");
            set("tls-port", &port);
            set("tls-cert-file", &quoted(&tls.certificate.to_string_lossy()));
            set("tls-key-file", &quoted(&tls.key.to_string_lossy()));
            set("tls-auth-clients", "no");
        } else {
            set("port", &port);
        }
        if let Some(bus) = bus {
            set("cluster-port", &bus.number().to_string());
        }
        if let Some(password) = &self.password {
            set("requirepass", &quoted(password));
        }
        for (name, value) in &self.settings {
            set(name, value);
        }
        text
    }
}

fn quoted(text: &str) -> String {
    format!("\"{}\"", text.replace('\\', r"\\").replace('"', "\\\""))
}

/// Each line of the log starts with a process id, which tells this run from earlier ones.
fn is_ready(server: &Server) -> bool {
    let start = format!("{}:", server.pid().unwrap_or_default());
    let says_so = |line: &str| line.starts_with(&start) && line.contains("Ready to accept conn");
    server.log().lines().any(says_so)
}
