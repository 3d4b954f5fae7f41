//! Redis as a cluster sees it.

use std::sync::Arc;

use redis::RedisError;
use shardis_core::{Backend, ConfigError, Fault, LeaseRequest};
use tokio::time::Instant;

use super::{Lease, Redis, errors, url};

impl Backend for Redis {
    type Lease = Lease;
    type Error = RedisError;

    async fn lease(&self) -> Result<Lease, RedisError> {
        self.lease_for(LeaseRequest::write()).await
    }

    async fn lease_for(&self, request: LeaseRequest) -> Result<Lease, RedisError> {
        let connections = self.connections();
        let link = connections.shared(request).await?;
        Ok(Lease::new(link, Arc::clone(connections)))
    }

    fn classify(error: &RedisError) -> Fault {
        errors::classify(error)
    }

    fn diagnose(&self, error: &RedisError) -> Fault {
        let fault = errors::classify(error);
        // After a failover the host name may lead to the new primary, while open connections
        // still reach the old one.
        if fault == Fault::WrongRole && self.connections().renew() {
            self.probe_connection.take();
        }
        fault
    }

    async fn is_callers_own(&self, error: &RedisError, since: Instant) -> bool {
        errors::is_of_a_connection(error) && !self.connections().breaks.any_since(since)
    }

    fn may_be_stale(&self, error: &RedisError) -> bool {
        error.is_io_error()
    }

    fn describe(error: &RedisError) -> String {
        errors::describe(error)
    }

    fn address(&self) -> Option<String> {
        Some(url::address(&self.connector.info))
    }

    fn is_same(&self, other: &Self) -> bool {
        // A client's certificates cannot be read back.
        let opaque = self.from_client && self.connector.uses_tls();
        !opaque
            && self.from_client == other.from_client
            && self.connector.is_same(&other.connector)
            && self.dedicated_connections == other.dedicated_connections
            && self.replica.ping_period == other.replica.ping_period
            && self.probe.is_same(&other.probe)
    }

    fn validate(&self) -> Result<(), ConfigError> {
        let connector = &self.connector;
        let has_root = connector.root_certificate.is_some();
        let problem = if connector.timeout.is_zero() {
            "connect_timeout must be above zero"
        } else if self.dedicated_connections == 0 {
            "dedicated_connections must be at least 1"
        } else if has_root && self.from_client {
            "tls_root_certificate cannot be used with from_client; set it on the client"
        } else if has_root && !connector.uses_tls() {
            "tls_root_certificate needs a URL that starts with `rediss://`"
        } else {
            return self.probe.validate();
        };
        Err(ConfigError::new(problem))
    }

    async fn close(&self) {
        self.probe_connection.close();
        self.connections().close();
    }
}
