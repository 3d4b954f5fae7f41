//! Redis as a cluster sees it.

use std::sync::{Arc, atomic::Ordering::Relaxed};

use redis::RedisError;
use shardis_core::{Backend, ConfigError, Effects, Fault, LeaseRequest, Role};
use tokio::time::Instant;

use super::{Lease, Redis, errors, greeting, node::Reach};

impl Backend for Redis {
    type Lease = Lease;
    type Error = RedisError;

    async fn lease(&self) -> Result<Lease, RedisError> {
        self.lease_for(LeaseRequest::write()).await
    }

    async fn lease_for(&self, request: LeaseRequest) -> Result<Lease, RedisError> {
        let (link, server) = match self.reach() {
            Reach::One(server) => (server.shared(request.is_write()).await?, Arc::clone(server)),
            Reach::Group(group) => Box::pin(group.link(request)).await?,
        };
        Ok(Lease::new(link, server, request))
    }

    fn is_on_replica(lease: &Lease) -> bool {
        lease.link.is_replica
    }

    fn effects(lease: &mut Lease) -> Option<Effects> {
        Some(lease.effects.insert(Effects::default()).clone())
    }

    fn may_be_applied(&self, _: &RedisError, _: Fault) -> bool {
        // The lease has followed each request.
        false
    }

    fn classify(error: &RedisError) -> Fault {
        errors::classify(error)
    }

    fn diagnose(&self, error: &RedisError) -> Fault {
        let fault = match errors::is_moved(error) {
            true => Fault::WrongRole,
            false => errors::classify(error),
        };
        // After a failover the host name may lead to the new primary, while open connections
        // still reach the old one.
        if fault == Fault::WrongRole && error.code().is_some() {
            self.reach().all().iter().for_each(|server| server.retire());
        }
        fault
    }

    fn doubt_role(&self) {
        if let (Reach::One(server), true) = (self.reach(), self.is_replica.load(Relaxed)) {
            server.retire();
        }
    }

    async fn is_callers_own(&self, error: &RedisError, since: Instant) -> bool {
        // From a primary of a Redis Cluster, it means that the key was routed wrongly.
        if let (Reach::One(server), true) = (self.reach(), errors::is_moved(error))
            && let Ok(link) = server.shared(false).await
        {
            return greeting::role(&mut link.connection()).await != Some(Role::Replica);
        }
        errors::is_of_a_connection(error) && !self.breaks.any_since(since)
    }

    fn may_be_stale(&self, error: &RedisError) -> bool {
        // In a group, the next lease goes to another server.
        error.is_io_error() || (self.sentinels.is_some() && errors::classify(error) == Fault::Node)
    }

    fn describe(error: &RedisError) -> String {
        errors::describe(error)
    }

    fn address(&self) -> Option<String> {
        Some(self.shown())
    }

    fn is_same(&self, other: &Self) -> bool {
        // A client's certificates cannot be read back.
        let opaque = self.from_client && self.connector.uses_tls();
        !opaque
            && self.sentinels == other.sentinels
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
        } else if self.has_stray_option {
            "sentinel_login and sentinel_tls need a URL that starts with `redis+sentinel://`"
        } else if has_root
            && !connector.uses_tls()
            && !self.sentinels.as_ref().is_some_and(|it| it.uses_tls)
        {
            "tls_root_certificate needs a URL that starts with `rediss://`"
        } else {
            return self.probe.validate();
        };
        Err(ConfigError::new(problem))
    }

    async fn close(&self) {
        match self.reach() {
            Reach::One(server) => server.close(),
            Reach::Group(group) => group.close(),
        }
    }
}
