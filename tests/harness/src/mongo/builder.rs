//! Configuring and starting a MongoDB server.

use std::fs;

use mongodb::Client;
use mongodb::bson::doc;
use rustix::process::Signal;

use super::{MongoServer, url_at};
use crate::sandbox::Sandbox;
use crate::server::Launch;
use crate::tls::Certificates;
use crate::{Port, Server, program};

const CACHED: &str = "mongodb-6.0";

const DEFAULTS: &[&str] = &[
    "--bind_ip=127.0.0.1",
    "--nounixsocket",
    "--dbpath=data",
    "--wiredTigerCacheSizeGB=0.25",
    // By default each server sets aside 200 MB of journal.
    "--wiredTigerEngineConfigString=log=(prealloc=false,file_max=4MB)",
    "--setParameter=diagnosticDataCollectionEnabled=false",
    "--setParameter=enableTestCommands=1",
    // The least allowed: hashing is slow in a client built without optimisation.
    "--setParameter=scramSHA256IterationCount=5000",
    // A member of a set would otherwise linger for 15 s when asked to stop.
    "--setParameter=shutdownTimeoutMillisForSignaledShutdown=0",
];

/// Options for a [`MongoServer`].
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct MongoBuilder {
    args: Vec<String>,
    member: bool,
    tls: bool,
}

impl MongoBuilder {
    /// Sets a server parameter, as `--setParameter` does.
    pub fn parameter(mut self, name: &str, value: impl std::fmt::Display) -> Self {
        self.args.push(format!("--setParameter={name}={value}"));
        self
    }

    /// Offers TLS, with a certificate for `localhost` and `127.0.0.1` from a new authority
    /// ([`MongoServer::ca_path`]). Plain connections are still accepted.
    pub fn tls(mut self) -> Self {
        self.tls = true;
        self
    }

    /// Makes it a member of a replica set that has yet to be initiated, which
    /// [`MongoSet`](super::MongoSet) does. A member asks for no password.
    pub fn member_of(mut self, set: &str) -> Self {
        self.member = true;
        self.args.push(format!("--replSet={set}"));
        self.args.push("--oplogSize=16".into());
        self
    }

    /// A server keeps its oplog back to its last timed checkpoint, which by default is up to a
    /// minute old. An `fsync` does not count as one.
    pub(super) fn forgetful(mut self) -> Self {
        self.args.push("--syncdelay=1".into());
        self
    }

    pub(super) fn flag(mut self, flag: &str) -> Self {
        self.args.push(flag.into());
        self
    }

    pub(super) async fn start_router(mut self, config_servers: &str) -> MongoServer {
        let (port, sandbox) = (Port::reserve(), Sandbox::new(None, ":"));
        self.args
            .extend(DEFAULTS[..2].iter().map(|&arg| arg.to_owned()));
        self.args.push(format!("--port={}", port.number()));
        self.args.push(format!("--configdb={config_servers}"));
        let launch = Launch {
            program: program::find_or_cached("mongos", CACHED),
            args: self.args,
            stop_signal: Signal::TERM,
            is_ready: |server| server.log().contains("Waiting for connections"),
        };
        let server = Server::start(sandbox, port, launch).await;
        MongoServer {
            client: connect(&server, false).await,
            server,
            login: false,
            tls: None,
        }
    }

    /// Starts the server and waits until it accepts clients.
    pub async fn start(self) -> MongoServer {
        let (port, sandbox) = (Port::reserve(), Sandbox::new(None, ":"));
        fs::create_dir(sandbox.folder().join("data")).expect("make a data folder");
        let login = !self.member;
        let mut args = self.args;
        args.extend(DEFAULTS.iter().map(|&arg| arg.to_owned()));
        args.push(format!("--port={}", port.number()));
        args.extend(login.then(|| "--auth".to_owned()));
        let tls = self.tls.then(|| offer_tls(&sandbox, &mut args));
        let launch = Launch {
            program: program::find_or_cached("mongod", CACHED),
            args,
            stop_signal: Signal::TERM,
            is_ready,
        };
        let server = Server::start(sandbox, port, launch).await;
        if login {
            add_user(&server).await;
        }
        MongoServer {
            client: connect(&server, login).await,
            server,
            login,
            tls,
        }
    }
}

fn offer_tls(sandbox: &Sandbox, args: &mut Vec<String>) -> Certificates {
    let tls = Certificates::issue(sandbox).expect("make certificates");
    let read = |path| fs::read_to_string(path).expect("read a PEM file");
    let both = sandbox.write("both.pem", &(read(&tls.certificate) + &read(&tls.key)));
    args.extend([
        "--tlsMode=allowTLS".to_owned(),
        "--tlsAllowConnectionsWithoutCertificates".to_owned(),
        format!("--tlsCertificateKeyFile={}", both.display()),
        format!("--tlsCAFile={}", tls.authority.display()),
    ]);
    tls
}

async fn connect(server: &Server, login: bool) -> Client {
    let url = url_at(server.port(), login) + "?directConnection=true";
    Client::with_uri_str(url).await.expect("make a client")
}

/// A server with no users lets a local client add the first, to `admin`.
async fn add_user(server: &Server) {
    let user = doc! {
        "createUser": MongoServer::USER,
        "pwd": MongoServer::PASSWORD,
        "roles": [{ "role": "root", "db": "admin" }],
        "mechanisms": ["SCRAM-SHA-256"],
        // So that the user survives a kill.
        "writeConcern": { "j": true },
    };
    let admin = connect(server, false).await.database("admin");
    admin.run_command(user.clone()).await.expect("add a user");

    // The same in the tests' database, so that URLs need no `authSource`.
    let url = url_at(server.port(), true) + "?authSource=admin";
    let client = Client::with_uri_str(url).await.expect("make a client");
    let database = client.database(MongoServer::DATABASE);
    database.run_command(user).await.expect("add a user");
}

/// The log spans restarts, and each run starts by giving its process id.
fn is_ready(server: &Server) -> bool {
    let (log, pid) = (server.log(), server.pid().unwrap_or_default());
    log.rsplit_once(&format!("\"pid\":{pid},"))
        .is_some_and(|(_, this_run)| this_run.contains("Waiting for connections"))
}
