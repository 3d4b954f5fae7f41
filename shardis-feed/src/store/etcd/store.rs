//! The store's options, and where it keeps an entry.

use std::{fmt, sync::Arc};

use async_trait::async_trait;
use shardis_core::ConfigError;

use super::{
    gateway::Gateway,
    member::Credentials,
    tls::Tls,
    wire::{self, Range, Txn},
};
use crate::store::{CheckpointStore, StoreEntry, StoreError, StoreRevision};

/// Checkpoints in etcd 3.4 or later, through its JSON gateway.
///
/// Calls go to one endpoint, and move to the next when it fails or when a call is dropped while
/// waiting for it. Clones share their connections.
///
/// It needs the feature `etcd`.
///
/// ```no_run
/// # mod shardis { pub use shardis_feed as feed; }
/// use shardis::feed::EtcdStore;
///
/// let store = EtcdStore::new(["https://etcd-1:2379", "https://etcd-2:2379"])?
///     .prefix("/shop/feeds/")
///     .tls_root_certificate_pem(std::fs::read("etcd-ca.pem")?)?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct EtcdStore {
    gateway: Arc<Gateway>,
    prefix: String,
    credentials: Option<Credentials>,
    tls: Tls,
}

impl EtcdStore {
    /// A store on the members of one etcd cluster, given by URLs such as `https://etcd-1:2379`.
    /// It connects to nothing.
    ///
    /// # Errors
    /// If there is no endpoint, or one is not an HTTP or HTTPS URL, or has a login or a query.
    pub fn new(endpoints: impl IntoIterator<Item = impl AsRef<str>>) -> Result<Self, ConfigError> {
        let tls = Tls::default();
        Ok(Self {
            gateway: Arc::new(Gateway::new(endpoints, &tls)?),
            prefix: "/shardis/feeds/".to_owned(),
            credentials: None,
            tls,
        })
    }

    /// What every key starts with, in place of `/shardis/feeds/`. No `/` is added to it.
    #[must_use]
    pub fn prefix(mut self, prefix: impl Into<String>) -> Self {
        self.prefix = prefix.into();
        self
    }

    /// Logs in as this user, and again whenever etcd refuses the token.
    #[must_use]
    pub fn credentials(mut self, user: impl Into<String>, password: impl Into<String>) -> Self {
        self.credentials = Some(Credentials {
            user: user.into(),
            password: password.into(),
        });
        // A clone that was made earlier must not lend this user its tokens.
        self.gateway = Arc::new(self.gateway.logged_out());
        self
    }

    /// Trusts only the certificate authorities in this PEM text, in place of the public ones.
    ///
    /// # Errors
    /// If it holds no certificate, or an endpoint is not `https`.
    pub fn tls_root_certificate_pem(mut self, pem: impl AsRef<[u8]>) -> Result<Self, ConfigError> {
        self.tls.trust(pem.as_ref())?;
        self.secured()
    }

    /// Shows etcd this certificate chain, with its private key. Both are PEM text.
    ///
    /// # Errors
    /// If either cannot be read, they do not belong together, or an endpoint is not `https`.
    pub fn tls_client_certificate_pem(
        mut self,
        chain: impl AsRef<[u8]>,
        key: impl AsRef<[u8]>,
    ) -> Result<Self, ConfigError> {
        self.tls.identify(chain.as_ref(), key.as_ref())?;
        self.secured()
    }

    fn secured(mut self) -> Result<Self, ConfigError> {
        if !self.gateway.endpoints().all(|url| url.starts_with("https")) {
            return Err(ConfigError::new(
                "a TLS certificate needs every etcd endpoint to start with `https://`",
            ));
        }
        self.gateway = Arc::new(Gateway::new(self.gateway.endpoints(), &self.tls)?);
        Ok(self)
    }

    /// The name has no `/` left in it, so the keys of one feed never lie among those of another.
    fn path(&self, feed: &str, key: &str) -> String {
        let feed = feed.replace('%', "%25").replace('/', "%2F");
        format!("{}{feed}/{key}", self.prefix)
    }

    async fn read(
        &self,
        feed: &str,
        range: serde_json::Value,
    ) -> Result<Vec<StoreEntry>, StoreError> {
        let login = self.credentials.as_ref();
        let answer = self.gateway.call::<Range>("kv/range", &range, login);
        Ok(answer.await?.body.entries(&self.path(feed, "")))
    }

    /// The revision of the change, or `None` if its condition did not hold.
    async fn change(&self, txn: serde_json::Value) -> Result<Option<StoreRevision>, StoreError> {
        let login = self.credentials.as_ref();
        let answer = self.gateway.call::<Txn>("kv/txn", &txn, login).await?;
        match (answer.body.applied_at(), answer.doubt) {
            // The conflict may be with this very change, as it was first sent.
            (None, Some(doubt)) => Err(StoreError::new(format_args!(
                "the change may or may not have been applied: {doubt}"
            ))),
            (revision, _) => Ok(revision),
        }
    }
}

#[async_trait]
impl CheckpointStore for EtcdStore {
    async fn save(
        &self,
        feed: &str,
        key: &str,
        value: &str,
        expected: Option<StoreRevision>,
    ) -> Result<Option<StoreRevision>, StoreError> {
        if !expected.is_none_or(wire::is_possible) {
            return Ok(None);
        }
        let path = self.path(feed, key);
        self.change(wire::put(&path, value, expected)).await
    }

    async fn load(&self, feed: &str, key: &str) -> Result<Option<StoreEntry>, StoreError> {
        let range = wire::get(&self.path(feed, key));
        Ok(self.read(feed, range).await?.pop())
    }

    async fn list(&self, feed: &str) -> Result<Vec<StoreEntry>, StoreError> {
        self.read(feed, wire::get_folder(&self.path(feed, "")))
            .await
    }

    async fn delete(
        &self,
        feed: &str,
        key: &str,
        expected: StoreRevision,
    ) -> Result<bool, StoreError> {
        if !wire::is_possible(expected) {
            return Ok(false);
        }
        let txn = wire::delete(&self.path(feed, key), expected);
        Ok(self.change(txn).await?.is_some())
    }
}

impl fmt::Debug for EtcdStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("EtcdStore")
            .field("endpoints", &self.gateway.endpoints().collect::<Vec<_>>())
            .field("prefix", &self.prefix)
            .finish_non_exhaustive()
    }
}
