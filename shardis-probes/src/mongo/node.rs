//! A MongoDB node and its options.

use std::{fmt, path::Path, time::Duration};

use mongodb::{Client, Database, error::Error, options::ClientOptions};
use shardis_core::ConfigError;

use super::{link::Link, source::Source, watched::Watched};
use crate::common::{
    kept::Kept,
    probe::{ProbeOptions, probe_setters},
};

/// One database on a standalone MongoDB server or a whole replica set, as a node of a cluster.
///
/// Making one connects to nothing and needs no runtime. Options that cannot work are reported
/// when the cluster is built.
///
/// ```
/// # use shardis_probes as shardis;
/// use shardis::mongo::Mongo;
///
/// let node = Mongo::new("mongodb://db-a1,db-a2/shop?replicaSet=a")?.pool_size(20);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Mongo {
    pub(super) source: Source,
    /// The size of the pool of the application's client, if calls use one.
    pub(super) their_pool_size: Option<usize>,
    pub(super) link: Link,
    pub(super) probe: ProbeOptions<Database, Error>,
    pub(super) probe_client: Kept<Watched>,
}

impl Mongo {
    /// A node at a `mongodb://` or `mongodb+srv://` URL, whose path names the database.
    ///
    /// A `mongodb+srv` name is looked up at the first probe or call.
    pub fn new(url: impl AsRef<str>) -> Result<Self, ConfigError> {
        Ok(Self::with_source(Source::from_url(url.as_ref())?, None))
    }

    /// A node whose calls use a client that you have already, and leave it open at shutdown.
    ///
    /// `options` are those that the client was made with, which it does not give back. Their
    /// `default_database` is the node's database, and the node uses them to probe and watch the
    /// servers on connections of its own.
    pub fn from_client(client: Client, options: ClientOptions) -> Result<Self, ConfigError> {
        let source = Source::from_options(options)?;
        Ok(Self::with_source(source, Some(client)))
    }

    /// The same servers through a new client, for work that holds a connection for long and must
    /// not take one from calls.
    #[doc(hidden)]
    #[must_use]
    pub fn apart(&self) -> Self {
        // One for the cursor, and one to kill the cursor before it.
        Self::with_source(self.source.clone(), None).pool_size(2)
    }

    fn with_source(source: Source, client: Option<Client>) -> Self {
        Self {
            their_pool_size: client.is_some().then_some(source.pool_size),
            source,
            link: Link::new(client),
            probe: ProbeOptions::new(),
            probe_client: Kept::new(),
        }
    }

    /// How many calls can use the node at once: the URL's `maxPoolSize`, or 10. With
    /// [`from_client`](Self::from_client), the client's pool size is both the default and the most.
    #[must_use]
    pub fn pool_size(mut self, size: usize) -> Self {
        self.source.pool_size = size.min(self.their_pool_size.unwrap_or(usize::MAX));
        self
    }

    /// How long finding a server and connecting to it may take, an election aside: the URL's
    /// `connectTimeoutMS`, or 5 s.
    #[must_use]
    pub fn connect_timeout(mut self, timeout: Duration) -> Self {
        self.source.connect_timeout = timeout;
        self
    }

    /// Turns TLS on, and trusts only the certificate authorities in this PEM file, in place of the
    /// URL's `tlsCAFile`.
    #[must_use]
    pub fn tls_root_certificate(mut self, path: impl AsRef<Path>) -> Self {
        self.source.root_certificate = Some(path.as_ref().to_owned());
        self
    }

    probe_setters! {
        /// Probes with this closure too, on the probe's own connection, once `hello` has found
        /// nothing wrong. The node's role is added to an outcome that has none.
        Database, Error
    }
}

impl fmt::Debug for Mongo {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Mongo")
            .field("address", &self.source.address)
            .field("pool_size", &self.source.pool_size)
            .finish_non_exhaustive()
    }
}
