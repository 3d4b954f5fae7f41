//! Postgres as a cluster sees it.

use std::{sync::atomic::Ordering::Relaxed, time::Duration};

use shardis_core::{Backend, Conclusion, ConfigError, Fault, LeaseRequest, LogStatus, ShardId};
use sqlx::{Error, PgConnection};
use tokio::time::Instant;

use super::{
    Pooler, Postgres,
    driver::PgDriver,
    errors::{self, Staleness},
    wal::Wal,
};
use crate::sql::{self, Purpose};

/// How often a refusal of writes, and one error that may be of a stale type, retire connections.
const ROLE_PAUSE: Duration = Duration::from_millis(500);
const STALE_PAUSE: Duration = Duration::from_secs(10);
const HOME_HOLDS_FOR: Duration = Duration::from_secs(1);

sql::lease! {
    /// A connection to one Postgres node, for the length of one call.
    PgDriver, sqlx::Postgres, PgConnection
}

impl Postgres {
    #[inline]
    pub(super) async fn lease_as(
        &self,
        purpose: Purpose,
        request: LeaseRequest,
    ) -> Result<Lease, Error> {
        let mut held = self.pool().lease(purpose, request).await?;
        if held.session().pooler == Pooler::Transaction {
            held = Box::pin(self.wrap(held, purpose, request)).await?;
        }
        // Nothing tells a pool's new connections from its old ones.
        let is_fresh = || {
            let home = self.home.lock();
            home.as_ref()
                .is_some_and(|it| it.seen.elapsed() < HOME_HOLDS_FOR)
        };
        let is_known = held.session().is_checked || (held.session().is_borrowed() && is_fresh());
        if !is_known {
            Box::pin(self.check_home(&mut held)).await?;
        }
        if request.is_write() {
            self.writes_to_standby
                .store(held.session().identity.is_standby, Relaxed);
        }
        Ok(Lease(held))
    }
}

impl Backend for Postgres {
    type Lease = Lease;
    type Error = Error;

    async fn lease(&self) -> Result<Lease, Error> {
        self.lease_for(LeaseRequest::write()).await
    }

    #[inline]
    fn lease_for(
        &self,
        request: LeaseRequest,
    ) -> impl Future<Output = Result<Lease, Error>> + Send {
        self.lease_as(Purpose::Calls, request)
    }

    async fn log_status(&self, request: LeaseRequest) -> Result<Option<LogStatus>, Error> {
        let mut retries = 0..1;
        loop {
            let held = self.pool().lease(Purpose::Calls, request).await?;
            let home = self.home.lock().clone();
            match held
                .finish(|db| Box::pin(async move { Wal::look(db, home.as_deref()).await }))
                .await
            {
                Err(error) if errors::is_broken(&error) && retries.next().is_some() => {}
                wal => {
                    let status = wal?.map(|wal| wal.status);
                    self.log.lock().clone_from(&status);
                    return Ok(status);
                }
            }
        }
    }

    fn last_log_status(&self) -> Option<LogStatus> {
        self.log.lock().clone()
    }

    fn incarnation(&self) -> u64 {
        self.connector().incarnation.load(Relaxed)
    }

    fn is_on_replica(lease: &Lease) -> bool {
        lease.0.session().identity.is_standby
    }

    fn assign(&self, cluster: &str, shard: &ShardId) {
        self.label.assign(cluster, shard);
    }

    fn conclusion(lease: &mut Lease) -> Option<Conclusion<Error>> {
        lease.0.conclusion()
    }

    fn classify(error: &Error) -> Fault {
        errors::classify(error)
    }

    fn diagnose(&self, error: &Error) -> Fault {
        let fault = errors::classify(error);
        let is_news = |pause| self.signs.is_news(&Self::describe(error), pause);
        // A lease used through `DerefMut` never saw this error, and its clean-up may come too late
        // to keep a second try off the other connections.
        let is_outdated = match errors::staleness(error) {
            Some(staleness) => staleness == Staleness::Sure || is_news(STALE_PAUSE),
            None if errors::is_read_only(error) => self.signs.is_news("", ROLE_PAUSE),
            None => fault == Fault::Node && errors::is_broken(error),
        };
        if is_outdated {
            self.pool().retire();
        }
        let is_standby = || self.connector().is_standby() || self.writes_to_standby.load(Relaxed);
        if errors::is_read_only(error) && is_standby() {
            return Fault::WrongRole;
        }
        fault
    }

    fn may_be_applied(&self, error: &Error, fault: Fault) -> bool {
        errors::may_be_applied(error, fault)
    }

    fn doubt_role(&self) {
        self.is_role_doubted.store(true, Relaxed);
    }

    async fn is_callers_own(&self, error: &Error, since: Instant) -> bool {
        sql::errors::is_from_elsewhere(error)
            || (errors::is_broken(error) && !self.pool().has_broken_since(since).await)
    }

    fn may_be_stale(&self, error: &Error) -> bool {
        let has_died = errors::is_broken(error) && errors::classify(error) == Fault::Node;
        has_died || errors::staleness(error).is_some()
    }

    fn describe(error: &Error) -> String {
        errors::describe(error)
    }

    fn address(&self) -> Option<String> {
        Some(self.source.target().address())
    }

    fn capacity(&self) -> Option<usize> {
        Some(self.options.size)
    }

    fn is_same(&self, other: &Self) -> bool {
        self.source.is_same(&other.source)
            && self.options.is_same(&other.options)
            && self.probe.is_same(&other.probe)
            && self.misplaced == other.misplaced
            && self.extras.pooler == other.extras.pooler
            && self.extras.server_connections == other.extras.server_connections
            && self.extras.credentials.is_some() == other.extras.credentials.is_some()
    }

    fn validate(&self) -> Result<(), ConfigError> {
        if let Some(option) = self.misplaced {
            return Err(ConfigError::new(format!(
                "{option} cannot be used with from_pool; set it on the pool"
            )));
        }
        if self.extras.server_connections.is_some_and(|most| most < 2) {
            return Err(ConfigError::new("server_connections must be at least 2"));
        }
        self.options.validate()?;
        self.probe.validate()
    }

    async fn close(&self) {
        self.pool().close().await;
    }
}
