//! Postgres as a cluster sees it.

use shardis_core::{Backend, ConfigError, Fault, LeaseRequest};
use sqlx::{Connection, Error, PgConnection};
use tokio::time::Instant;

use super::{Postgres, driver::PgDriver, errors, url};
use crate::sql;

sql::lease! {
    /// A connection to one Postgres node, for the length of one call.
    PgDriver, sqlx::Postgres, PgConnection
}

impl Backend for Postgres {
    type Lease = Lease;
    type Error = Error;

    async fn lease(&self) -> Result<Lease, Error> {
        self.lease_for(LeaseRequest::write()).await
    }

    async fn lease_for(&self, request: LeaseRequest) -> Result<Lease, Error> {
        self.pool().lease(request).await.map(Lease)
    }

    fn classify(error: &Error) -> Fault {
        errors::classify(error)
    }

    fn diagnose(&self, error: &Error) -> Fault {
        let fault = errors::classify(error);
        // A lease used through `DerefMut` never saw this error, and its clean-up may come too late
        // to keep a second try off the other dead connections.
        if fault == Fault::Node && errors::is_broken(error) {
            self.pool().retire();
        }
        if errors::is_read_only(error) && self.connector().is_standby() {
            return Fault::WrongRole;
        }
        fault
    }

    async fn is_callers_own(&self, error: &Error, since: Instant) -> bool {
        sql::errors::is_from_elsewhere(error)
            || (errors::is_broken(error) && !self.pool().has_broken_since(since).await)
    }

    fn may_be_stale(&self, error: &Error) -> bool {
        errors::is_broken(error)
    }

    fn describe(error: &Error) -> String {
        sql::errors::describe(error)
    }

    fn address(&self) -> Option<String> {
        Some(url::address(&self.source.options()))
    }

    fn capacity(&self) -> Option<usize> {
        Some(self.options.size)
    }

    fn is_same(&self, other: &Self) -> bool {
        self.source.is_same(&other.source)
            && self.options.is_same(&other.options)
            && self.probe.is_same(&other.probe)
            && self.misplaced == other.misplaced
    }

    fn validate(&self) -> Result<(), ConfigError> {
        if let Some(option) = self.misplaced {
            return Err(ConfigError::new(format!(
                "{option} cannot be used with from_pool; set it on the pool"
            )));
        }
        self.options.validate()?;
        self.probe.validate()
    }

    async fn close(&self) {
        let probe = self.probe_connection.close();
        let closing = futures::future::OptionFuture::from(probe.map(Connection::close));
        futures::future::join(self.pool().close(), closing).await;
    }
}
