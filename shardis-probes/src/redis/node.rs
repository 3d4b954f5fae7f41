//! A Redis node and its options.

use std::{
    fmt,
    path::Path,
    sync::{Arc, OnceLock, atomic::AtomicBool},
    time::Duration,
};

use redis::{Client, ConnectionInfo, RedisError, aio::MultiplexedConnection};
use shardis_core::ConfigError;

use super::{
    connections::Connections,
    connector::Connector,
    replica::Replica,
    sentinel::{Group, Plan},
    url,
};
use crate::common::{
    breaks::Breaks,
    probe::{ProbeOptions, probe_setters},
};

/// One Redis server, or those that a set of sentinels watches, as a node of a cluster.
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
    pub(super) sentinels: Option<Plan>,
    /// An option for sentinels was set on a node that has none.
    pub(super) has_stray_option: bool,
    pub(super) replica: Replica,
    /// By the word of the latest probe.
    pub(super) is_replica: AtomicBool,
    pub(super) breaks: Arc<Breaks>,
    reach: OnceLock<Reach>,
}

pub(super) enum Reach {
    One(Arc<Connections>),
    Group(Box<Group>),
}

impl Reach {
    pub(super) fn all(&self) -> Vec<Arc<Connections>> {
        match self {
            Self::One(server) => vec![server.clone()],
            Self::Group(group) => group.all(),
        }
    }
}

impl Redis {
    /// A node at a `redis://` URL, or a `rediss://` one for TLS:
    /// `redis://user:password@host:port/database`, where only the host is required.
    ///
    /// With `redis+sentinel://user:password@s1:26379,s2:26379/name/database`, it is the primary of
    /// that name and its replicas. The login, and the TLS of `rediss+sentinel://`, are theirs.
    pub fn new(url: impl AsRef<str>) -> Result<Self, ConfigError> {
        let (info, sentinels) = url::parse(url.as_ref())?;
        Ok(Self {
            sentinels,
            ..Self::with_info(info, false)
        })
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
            sentinels: None,
            has_stray_option: false,
            replica: Replica::new(),
            is_replica: AtomicBool::new(false),
            breaks: Arc::default(),
            reach: OnceLock::new(),
        }
    }

    /// How many [`Dedicated`](super::Dedicated) connections can be open at once: 32 by default.
    /// A further call waits its turn. It is overloaded after three quarters of its time, or 5 s in
    /// which none was freed. As many again may run scripts.
    #[must_use]
    pub fn dedicated_connections(mut self, limit: usize) -> Self {
        self.dedicated_connections = limit;
        self.changed()
    }

    /// The sentinels' own login, in place of the URL's `sentinel_username` and `sentinel_password`.
    /// For a password alone, the user is `default`.
    #[must_use]
    pub fn sentinel_login(self, user: impl Into<String>, password: impl Into<String>) -> Self {
        self.of_sentinels(|plan| {
            (plan.user, plan.password) = (Some(user.into()), Some(password.into()))
        })
    }

    /// Whether the sentinels speak TLS, in place of the URL's `sentinel_tls`. By default they do if
    /// the data servers do.
    #[must_use]
    pub fn sentinel_tls(self, on: bool) -> Self {
        self.of_sentinels(|plan| plan.uses_tls = on)
    }

    fn of_sentinels(mut self, edit: impl FnOnce(&mut Plan)) -> Self {
        self.has_stray_option = self.sentinels.as_mut().map(edit).is_none();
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
        self.reach.take();
        self
    }

    pub(super) fn reach(&self) -> &Reach {
        self.reach.get_or_init(|| {
            let (connector, breaks) = (self.connector.clone(), self.breaks.clone());
            let limit = self.dedicated_connections;
            match self.sentinels.clone() {
                Some(plan) => Reach::Group(Box::new(Group::new(plan, connector, limit, breaks))),
                None => Reach::One(Arc::new(Connections::new(connector, limit, breaks))),
            }
        })
    }

    pub(super) fn shown(&self) -> String {
        url::address(&self.connector.info, self.sentinels.as_ref())
    }
}

impl fmt::Debug for Redis {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Redis")
            .field("address", &self.shown())
            .field("dedicated_connections", &self.dedicated_connections)
            .finish_non_exhaustive()
    }
}
