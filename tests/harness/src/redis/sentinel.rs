//! A primary, a replica, and the sentinels that watch them.

use rustix::process::Signal;

use super::RedisServer;
use crate::sandbox::Sandbox;
use crate::server::Launch;
use crate::tls::Certificates;
use crate::{Port, Server, eventually, program};

/// Two Redis servers, of which the first starts as the primary, and three sentinels.
#[derive(Debug)]
pub struct RedisGroup {
    servers: [RedisServer; 2],
    sentinels: Vec<RedisServer>,
}

impl RedisGroup {
    /// The name that the sentinels know the primary by.
    pub const NAME: &str = "shard";
    /// The sentinels' own password.
    pub const SENTINEL_PASSWORD: &str = "frobozz-0815";

    /// Starts them all, and waits until each sentinel knows the replica and the other two.
    pub async fn start() -> Self {
        let group = Self::with_sentinels(3, false).await;
        for sentinel in &group.sentinels {
            let is_ready = async || {
                sentinel
                    .info("master0")
                    .await
                    .ends_with("slaves=1,sentinels=3")
            };
            eventually("the sentinels have met", is_ready).await;
        }
        group
    }

    /// With one sentinel, which speaks only TLS. It cannot reach the servers, and only names the
    /// primary.
    pub async fn start_with_tls() -> Self {
        Self::with_sentinels(1, true).await
    }

    async fn with_sentinels(count: usize, tls: bool) -> Self {
        let builder = RedisServer::builder().setting("masterauth", RedisServer::PASSWORD);
        let primary = builder.clone().start().await;
        let replica = builder.replica_of(&primary).start().await;
        let mut sentinels = Vec::new();
        for _ in 0..count {
            sentinels.push(sentinel(primary.port(), tls).await);
        }
        let servers = [primary, replica];
        Self { servers, sentinels }
    }

    /// The data servers, each of which can be broken and mended.
    pub fn servers(&self) -> &[RedisServer; 2] {
        &self.servers
    }

    /// The sentinels.
    pub fn sentinels(&self) -> &[RedisServer] {
        &self.sentinels
    }

    /// The URL of a database, with the data servers' password and the sentinels'.
    pub fn url(&self, database: usize) -> String {
        let place = |sentinel: &RedisServer| format!("127.0.0.1:{}", sentinel.port());
        let hosts = Vec::from_iter(self.sentinels.iter().map(place)).join(",");
        let (password, name, own) = (RedisServer::PASSWORD, Self::NAME, Self::SENTINEL_PASSWORD);
        format!("redis+sentinel://:{password}@{hosts}/{name}/{database}?sentinel_password={own}")
    }

    /// Waits until the server at `index` follows the other, by its own word and each sentinel's.
    pub async fn until_following(&self, index: usize) {
        let linked = async || self.servers[index].info("master_link_status").await == "up";
        eventually("the server follows the primary", linked).await;
        for sentinel in self.sentinels.iter().filter(|it| it.pid().is_some()) {
            let knows = async || {
                let replicas = sentinel
                    .command(&["SENTINEL", "REPLICAS", Self::NAME])
                    .await;
                replicas.contains("flags\nslave\n") && replicas.contains("master-link-status\nok")
            };
            eventually("the sentinel knows of it", knows).await;
        }
    }
}

async fn sentinel(primary: u16, tls: bool) -> RedisServer {
    let (port, sandbox) = (Port::reserve(), Sandbox::new(None, ":"));
    let tls = tls.then(|| Certificates::issue(&sandbox).expect("make certificates"));
    let listen = match &tls {
        Some(tls) => format!(
            "port 0\ntls-port {}\ntls-cert-file {}\ntls-key-file {}\ntls-auth-clients no",
            port.number(),
            tls.certificate.display(),
            tls.key.display(),
        ),
        None => format!("port {}", port.number()),
    };
    let (name, own) = (RedisGroup::NAME, RedisGroup::SENTINEL_PASSWORD);
    let configuration = format!(
        "bind 127.0.0.1\n{listen}\nrequirepass {own}\n\
         sentinel monitor {name} 127.0.0.1 {primary} 2\nsentinel auth-pass {name} {}\n\
         sentinel down-after-milliseconds {name} 2000\nsentinel failover-timeout {name} 4000\n",
        RedisServer::PASSWORD,
    );
    let file = sandbox.write("sentinel.conf", &configuration);
    let launch = Launch {
        program: program::find("redis-server", []),
        args: vec![file.to_string_lossy().into_owned(), "--sentinel".into()],
        stop_signal: Signal::TERM,
        is_ready,
    };
    RedisServer {
        server: Server::start(sandbox, port, launch).await,
        password: Some(own.to_owned()),
        tls,
        _cluster_bus: None,
    }
}

fn is_ready(server: &Server) -> bool {
    let start = format!("{}:", server.pid().unwrap_or_default());
    let says_so = |line: &str| line.starts_with(&start) && line.contains("+monitor");
    server.log().lines().any(says_so)
}
