//! MongoDB as a cluster sees it.

use futures::future::{OptionFuture, join};
use mongodb::error::Error;
use shardis_core::{Backend, ConfigError, Effects, Fault, LeaseRequest};
use tokio::time::Instant;

use super::{Lease, Mongo, errors, watched::Watched};

impl Backend for Mongo {
    type Lease = Lease;
    type Error = Error;

    async fn lease(&self) -> Result<Lease, Error> {
        self.lease_for(LeaseRequest::write()).await
    }

    async fn lease_for(&self, request: LeaseRequest) -> Result<Lease, Error> {
        self.link.lease(&self.source, request).await
    }

    async fn ready(&self, request: LeaseRequest) -> Result<(), Error> {
        self.link.ready(request).await
    }

    fn may_be_applied(&self, error: &Error, fault: Fault) -> bool {
        errors::may_be_applied(error, fault)
    }

    fn effects(_: &mut Lease) -> Option<Effects> {
        Some(Effects::default())
    }

    fn is_half_applied(error: &Error, effects: &Effects) -> bool {
        errors::may_follow_a_write(error, effects.count())
    }

    fn classify(error: &Error) -> Fault {
        errors::classify(error)
    }

    async fn is_callers_own(&self, error: &Error, _: Instant) -> bool {
        errors::is_of_no_socket(error)
    }

    fn may_be_stale(&self, error: &Error) -> bool {
        // The next lease waits out an election, or else names the cause as it is now.
        errors::classify(error) == Fault::Node
    }

    fn describe(error: &Error) -> String {
        errors::describe(error)
    }

    fn address(&self) -> Option<String> {
        Some(self.source.address.clone())
    }

    fn capacity(&self) -> Option<usize> {
        Some(self.source.pool_size)
    }

    fn is_same(&self, other: &Self) -> bool {
        self.source.is_same(&other.source) && self.probe.is_same(&other.probe)
    }

    fn validate(&self) -> Result<(), ConfigError> {
        let source = &self.source;
        let problem = if source.pool_size == 0 {
            "pool_size must be at least 1"
        } else if source.connect_timeout.is_zero() {
            "connect_timeout must be above zero"
        } else if source.root_certificate.is_some() && self.their_pool_size.is_some() {
            "tls_root_certificate cannot be used with from_client; set it on the client"
        } else {
            return self.probe.validate();
        };
        Err(ConfigError::new(problem))
    }

    async fn close(&self) {
        let probe = self.probe_client.close();
        let closing = OptionFuture::from(probe.as_ref().map(Watched::close));
        join(self.link.close(), closing).await;
    }
}
