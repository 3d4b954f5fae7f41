//! PgBouncer, in front of a Postgres server.

use std::ops::Deref;

use rustix::process::Signal;

use crate::sandbox::{Account, Sandbox};
use crate::server::Launch;
use crate::{Port, PostgresServer, Server, program};

/// A pooler for all databases of one server. It derefs to [`Server`], which can break and mend it.
#[derive(Debug)]
pub struct PgBouncer(Server);

impl PgBouncer {
    /// Starts one in `session`, `transaction` or `statement` mode, with these lines added to its
    /// default settings. It lets in the superuser of [`PostgresServer`].
    pub async fn start(server: &PostgresServer, mode: &str, settings: &[&str]) -> Self {
        let (sandbox, port) = (
            Sandbox::new(Account::instead_of_root("postgres"), ""),
            Port::reserve(),
        );
        let (user, password) = (PostgresServer::USER, PostgresServer::PASSWORD);
        sandbox.write("users", &format!("\"{user}\" \"{password}\"\n"));
        // Not SCRAM, whose 4,096 rounds would hold up the runtime of a debug build.
        let configuration = format!(
            "[databases]\n* = host=127.0.0.1 port={}\n\
             [pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {}\nunix_socket_dir =\n\
             auth_type = md5\nauth_file = users\npool_mode = {mode}\n{}\n",
            server.port(),
            port.number(),
            settings.join("\n"),
        );
        sandbox.write("pgbouncer.ini", &configuration);
        let launch = Launch {
            program: program::find("pgbouncer", ["/usr/sbin".into()]),
            args: vec!["pgbouncer.ini".into()],
            // It has no state. What the other signals mean depends on its version.
            stop_signal: Signal::KILL,
            is_ready,
        };
        Self(Server::start(sandbox, port, launch).await)
    }

    /// As [`PostgresServer::url`], but through the pooler.
    pub fn url(&self) -> String {
        PostgresServer::url_at(self.port())
    }
}

fn is_ready(server: &Server) -> bool {
    let started = format!("[{}] LOG process up", server.pid().unwrap_or_default());
    server.log().contains(&started)
}

impl Deref for PgBouncer {
    type Target = Server;

    fn deref(&self) -> &Server {
        &self.0
    }
}
