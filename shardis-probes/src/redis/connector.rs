//! Opening one connection, and saying why that failed.

use std::{
    fs::File,
    io::{self, Read},
    path::PathBuf,
    sync::Arc,
    time::Duration,
};

use futures::future::OptionFuture;
use parking_lot::Mutex;
use redis::{
    AsyncConnectionConfig, Client, ConnectionAddr, ConnectionInfo, ErrorKind, RedisError,
    RedisResult, TlsCertificates, Value, aio::MultiplexedConnection,
};
use rustls::crypto::{CryptoProvider, ring};
use shardis_core::{Fault, Role};
use tokio::{
    net::TcpStream,
    task::spawn_blocking,
    time::{Instant, timeout},
};

use super::{
    errors, greeting,
    info::{Info, NEVER_SYNCED},
};
use crate::common::io::{connect_timed_out, describe};

/// How long a server that hung up on us gets to say why.
const FAREWELL: Duration = Duration::from_millis(250);
/// For how long new connections are made as to a proxy, before that is tested again.
const PROXY_HOLDS_FOR: Duration = Duration::from_secs(60);
/// Many times the size of all the public authorities together.
const LARGEST_PEM: u64 = 16 << 20;

#[derive(Clone)]
pub(super) struct Connector {
    pub(super) info: ConnectionInfo,
    pub(super) timeout: Duration,
    pub(super) root_certificate: Option<PathBuf>,
    /// When the address was found to be a proxy's, which hangs up at any command that has no key.
    proxy_since: Arc<Mutex<Option<Instant>>>,
}

pub(super) struct Greeted {
    pub(super) connection: MultiplexedConnection,
    pub(super) is_replica: bool,
    pub(super) took: Duration,
    /// Why it would refuse every command, or answer that no key exists.
    unfitness: Option<RedisError>,
}

impl Connector {
    pub(super) fn new(info: ConnectionInfo) -> Self {
        // Callers share a connection, and none should wait for another's acknowledgement.
        let tcp = info.tcp_settings().clone().set_nodelay(true);
        Self {
            info: info.set_tcp_settings(tcp),
            timeout: Duration::from_secs(5),
            root_certificate: None,
            proxy_since: Arc::default(),
        }
    }

    /// With the same login and options, for another server.
    pub(super) fn at(&self, address: ConnectionAddr) -> Self {
        Self {
            info: self.info.clone().set_addr(address),
            proxy_since: Arc::default(),
            ..self.clone()
        }
    }

    pub(super) fn is_proxy(&self) -> bool {
        self.proxy_since.lock().is_some()
    }

    pub(super) fn uses_tls(&self) -> bool {
        matches!(self.info.addr(), ConnectionAddr::TcpTls { .. })
    }

    pub(super) fn is_same(&self, other: &Self) -> bool {
        let (ours, theirs) = (self.info.redis_settings(), other.info.redis_settings());
        // These types have no `PartialEq`, and their `Debug` text may hide the login.
        let rest =
            |info: &ConnectionInfo| format!("{:?}", (info.tcp_settings(), info.redis_settings()));
        self.info.addr() == other.info.addr()
            && ours.username() == theirs.username()
            && ours.password() == theirs.password()
            && (ours.db(), ours.protocol()) == (theirs.db(), theirs.protocol())
            && rest(&self.info) == rest(&other.info)
            && self.timeout == other.timeout
            && self.root_certificate == other.root_certificate
    }

    pub(super) async fn connect(&self) -> RedisResult<Greeted> {
        self.in_time(async {
            if self
                .proxy_since
                .lock()
                .is_some_and(|at| at.elapsed() < PROXY_HOLDS_FOR)
            {
                return self.greet(true).await;
            }
            // Twice over, since a server that restarts hangs up once too.
            let mut plain = None;
            for _ in 0..2 {
                match self.greet(false).await {
                    Err(error)
                        if error.is_connection_dropped() && !error.is_connection_refusal() =>
                    {
                        plain = Some(self.greet(true).await.map_err(|_| error)?);
                    }
                    greeted => {
                        self.proxy_since.lock().take_if(|_| greeted.is_ok());
                        return greeted;
                    }
                }
            }
            *self.proxy_since.lock() = Some(Instant::now());
            plain.ok_or_else(errors::closed)
        })
        .await
    }

    /// As [`connect`](Self::connect), and fails if the server would refuse every command. A write
    /// then fails before it is sent. It also fails on a replica that has never synced, whose empty
    /// answers would pass for true until the probes had ejected it.
    pub(super) async fn connect_ready(&self) -> RedisResult<Greeted> {
        let mut greeted = self.connect().await?;
        greeted.unfitness.take().map_or(Ok(greeted), Err)
    }

    async fn greet(&self, is_proxy: bool) -> RedisResult<Greeted> {
        let (start, mut connector) = (Instant::now(), self.clone());
        if is_proxy {
            let login = self.info.redis_settings().clone().set_skip_set_lib_name();
            connector.info = connector.info.set_redis_settings(login);
        }
        let mut connection = connector.open().await?;
        let (ping, mut beside) = (redis::cmd("PING"), connection.clone());
        let about = OptionFuture::from((!is_proxy).then(|| greeting::read(&mut beside)));
        let (pong, about) = tokio::join!(ping.exec_async(&mut connection), about);
        let text = match (&pong, about.transpose()) {
            (Err(error), _) if error.is_io_error() => return Err(error.clone()),
            (Ok(()), Err(error)) if error.is_io_error() => return Err(error),
            (_, about) => about.ok().flatten().unwrap_or_default().0,
        };
        let info = Info(&text);
        // Or a replica of a Redis Cluster sends every read to its primary.
        if info.is_cluster() {
            connection
                .send_packed_command(&redis::cmd("READONLY"))
                .await?;
        }
        let is_unfit =
            |error: &RedisError| matches!(errors::classify(error), Fault::Node | Fault::Config);
        let is_empty = || {
            info.never_synced()
                .then(|| io::Error::other(NEVER_SYNCED).into())
        };
        Ok(Greeted {
            connection,
            is_replica: info.role() == Some(Role::Replica),
            took: start.elapsed(),
            unfitness: pong.err().filter(is_unfit).or_else(is_empty),
        })
    }

    pub(super) async fn in_time<T>(
        &self,
        connecting: impl Future<Output = RedisResult<T>>,
    ) -> RedisResult<T> {
        // Boxed, to keep the driver's large future out of every caller's.
        let waited = shardis_core::client::wait(self.timeout, Box::pin(connecting)).await;
        waited
            .output
            .unwrap_or_else(|| Err(connect_timed_out(self.timeout).into()))
    }

    pub(super) async fn open(&self) -> RedisResult<MultiplexedConnection> {
        // The driver's own limits, 500 ms for a reply, would cut a call's deadline short.
        let config = AsyncConnectionConfig::new()
            .set_connection_timeout(None)
            .set_response_timeout(None);
        let client = self.client().await?;
        let opening = client.get_multiplexed_async_connection_with_config(&config);
        match opening.await {
            Ok(connection) => Ok(connection),
            Err(error) if error.is_connection_dropped() && !error.is_connection_refusal() => {
                let farewell = timeout(FAREWELL, self.farewell()).await;
                Err(farewell.ok().flatten().unwrap_or(error))
            }
            Err(error) => Err(explain(error)),
        }
    }

    pub(super) async fn client(&self) -> RedisResult<Client> {
        // The driver asks rustls for the process's provider, which panics if the build has two
        // and nobody has chosen.
        if self.uses_tls() && CryptoProvider::get_default().is_none() {
            // rustls prefers aws-lc-rs, but ring is the provider that every store here builds with.
            #[allow(deprecated)]
            let _ = ring::default_provider().install_default();
        }
        let Some(path) = self.root_certificate.clone().filter(|_| self.uses_tls()) else {
            return Client::open(self.info.clone());
        };
        let unreadable = |cause| misconfigured("cannot read the root certificate", cause);
        let read = spawn_blocking(move || {
            let mut pem = Vec::new();
            File::open(path)?.take(LARGEST_PEM).read_to_end(&mut pem)?;
            io::Result::Ok(pem)
        });
        let pem = read.await.map_err(io::Error::other)?;
        let certificates = TlsCertificates {
            client_tls: None,
            root_cert: Some(pem.map_err(|error| unreadable(describe(&error)))?),
        };
        Client::build_with_tls(self.info.clone(), certificates)
            .map_err(|error| unreadable(error.to_string()))
    }

    /// A server that is full, or in protected mode, sends one error unasked and hangs up. The
    /// driver reports only the hanging up, which would make a busy node look dead.
    async fn farewell(&self) -> Option<RedisError> {
        let ConnectionAddr::Tcp(host, port) = self.info.addr() else {
            return None;
        };
        let socket = TcpStream::connect((host.as_str(), *port)).await.ok()?;
        socket.readable().await.ok()?;
        let mut buffer = vec![0; 4096];
        let length = socket.try_read(&mut buffer).ok()?;
        match redis::parse_redis_value(buffer.get(..length)?) {
            Ok(Value::ServerError(error)) => Some(error.into()),
            _ => None,
        }
    }
}

/// No caller's command has been sent yet, so what is not the node's fault needs a person.
fn explain(error: RedisError) -> RedisError {
    let cause = errors::describe(&error);
    let io_kind = errors::as_io(&error).map(io::Error::kind);
    if cause.contains("unknown command") {
        // The server goes on to quote the arguments, and the password is one of them.
        let cause = "it does not know AUTH, HELLO or SELECT".into();
        misconfigured("the server refused the login", cause)
    } else if io_kind == Some(io::ErrorKind::InvalidData) {
        misconfigured("TLS failed", cause)
    } else if error.kind() == ErrorKind::Parse {
        (ErrorKind::InvalidClientConfig, "not a Redis server").into()
    } else if cause.contains("Redis is busy") {
        // The driver drops the code from a refusal of its SELECT.
        io::Error::new(io::ErrorKind::ResourceBusy, cause).into()
    } else if errors::classify(&error) == Fault::Query {
        misconfigured("the server refused the login", cause)
    } else {
        error
    }
}

fn misconfigured(what: &'static str, cause: String) -> RedisError {
    (ErrorKind::InvalidClientConfig, what, cause).into()
}
