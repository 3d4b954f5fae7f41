//! A Redis node and its options.

use std::{
    fmt,
    path::Path,
    sync::{Arc, OnceLock},
    time::Duration,
};

use redis::{Client, ConnectionInfo, RedisError, aio::MultiplexedConnection};
use shardis_core::ConfigError;

use super::{connections::Connections, connector::Connector, replica::Replica, url};
use crate::common::{
    kept::Kept,
    probe::{ProbeOptions, probe_setters},
};

/// One Redis server, as a node of a cluster.
///
/// Making one connects to nothing and needs no runtime. Options that cannot work are reported
/// when the cluster is built.
///
/// ```
/// # use shardis_probes as shardis;
/// use shardis::redis::Redis;
///
/// let node = Redis::new("redis://cache-a:6379/0")?.dedicated_connections(8);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Redis {
    pub(super) connector: Connector,
    pub(super) from_client: bool,
    pub(super) dedicated_connections: usize,
    pub(super) probe: ProbeOptions<MultiplexedConnection, RedisError>,
    pub(super) probe_connection: Kept<MultiplexedConnection>,
    pub(super) replica: Replica,
    connections: OnceLock<Arc<Connections>>,
}

impl Redis {
    /// A node at a `redis://` URL, or a `rediss://` one for TLS:
    /// `redis://user:password@host:port/database`, where only the host is required.
    pub fn new(url: impl AsRef<str>) -> Result<Self, ConfigError> {
        Ok(Self::with_info(url::parse(url.as_ref())?, false))
    }

    /// A node that connects as `client` does: with its address, login, protocol and certificates.
    /// The connections are the node's own.
    pub fn from_client(client: Client) -> Self {
        Self::with_info(client.get_connection_info().clone(), true)
    }

    fn with_info(info: ConnectionInfo, from_client: bool) -> Self {
        Self {
            connector: Connector::new(info),
            from_client,
            dedicated_connections: 32,
            probe: ProbeOptions::new(),
            probe_connection: Kept::new(),
            replica: Replica::new(),
            connections: OnceLock::new(),
        }
    }

    /// How many [`Dedicated`](super::Dedicated) connections can be open at once: 32 by default.
    /// A further call that needs one fails at once, as overloaded.
    #[must_use]
    pub fn dedicated_connections(mut self, limit: usize) -> Self {
        self.dedicated_connections = limit;
        self.changed()
    }

    /// How long a new connection may take, with TLS and login: 5 s by default.
    #[must_use]
    pub fn connect_timeout(mut self, timeout: Duration) -> Self {
        self.connector.timeout = timeout;
        self.changed()
    }

    /// A PEM file of certificate authorities to trust in place of the system's, for a `rediss://`
    /// URL. It is read at each connect.
    #[must_use]
    pub fn tls_root_certificate(mut self, path: impl AsRef<Path>) -> Self {
        self.connector.root_certificate = Some(path.as_ref().to_owned());
        self.changed()
    }

    probe_setters! {
        /// Probes with this closure in place of the judgement of `INFO`, on the probe's own
        /// connection. The node's role and lag are added to an outcome that has none, and a
        /// replica's link is judged all the same.
        MultiplexedConnection, RedisError
    }

    /// The `repl-ping-replica-period` of this node's primary: 10 s by default, as in Redis. A
    /// replica that has heard nothing for over 2 s longer than this is reported as cut off.
    #[must_use]
    pub fn primary_ping_period(mut self, period: Duration) -> Self {
        self.replica.ping_period = period;
        self
    }

    /// Drops any connections that were made with the earlier options.
    fn changed(mut self) -> Self {
        self.connections.take();
        self.probe_connection.take();
        self
    }

    pub(super) fn connections(&self) -> &Arc<Connections> {
        self.connections.get_or_init(|| {
            let connector = self.connector.clone();
            Arc::new(Connections::new(connector, self.dedicated_connections))
        })
    }
}

impl fmt::Debug for Redis {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Redis")
            .field("address", &url::address(&self.connector.info))
            .field("dedicated_connections", &self.dedicated_connections)
            .finish_non_exhaustive()
    }
}
