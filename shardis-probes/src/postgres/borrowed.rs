//! Taking connections from a user's `PgPool`, without its silent retries and unbounded waits.

use std::{
    ops::{Deref, DerefMut},
    time::Duration,
};

use shardis_core::Fault;
use sqlx::{Connection, Error, PgConnection, PgPool, Postgres, pool::PoolConnection};
use tokio::{
    runtime::Handle,
    sync::Mutex,
    time::{Instant, sleep, timeout},
};

use super::{connector::Connector, errors};

/// How long the pool may stay silent before we look at the server ourselves.
const SILENCE: Duration = Duration::from_millis(50);
/// How long a look at the server holds good. A full pool is most likely just busy, and then
/// extra connections are the last thing that its server needs.
const TRUST: Duration = Duration::from_millis(100);
const TRUST_WHEN_FULL: Duration = Duration::from_millis(500);
/// How long the pool's own ping of a returned connection may hold its slot.
const RETURN_LIMIT: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Lender {
    /// When a connection of our own last reached the server. Held while one is being tried.
    reached: Mutex<Option<Instant>>,
}

impl Lender {
    pub(super) async fn borrow(
        &self,
        pool: &PgPool,
        connector: &Connector,
    ) -> Result<Borrowed, Error> {
        // A pool that does not test its connections may hold nothing but dead ones.
        let mut retries = pool.size();
        loop {
            let connection = tokio::select! {
                biased;
                acquired = pool.acquire() => acquired?,
                cause = self.find_cause(pool, connector) => return Err(cause),
            };
            let mut borrowed = Borrowed {
                connection: Some(connection),
                runtime: Handle::current(),
            };
            // On every lease, as nothing tells a pool's new connections from its old ones.
            let greeting = async { Ok(connector.greet(&mut borrowed).await) };
            match connector.options.in_time(greeting).await? {
                Ok(()) => return Ok(borrowed),
                Err(error) if retries == 0 => return Err(error),
                Err(_) => retries -= 1,
            }
        }
    }

    /// Ends only if the server cannot be connected to. The pool would retry that until its own
    /// timeout, and then report the timeout.
    async fn find_cause(&self, pool: &PgPool, connector: &Connector) -> Error {
        let full = || pool.size() >= pool.options().get_max_connections();
        sleep(SILENCE).await;
        loop {
            let trust = if full() { TRUST_WHEN_FULL } else { TRUST };
            let mut reached = self.reached.lock().await;
            if reached.is_none_or(|at| at.elapsed() > trust) {
                match connector.connect().await {
                    Ok(connection) => drop(connection.close().await),
                    // The server is up, and a full pool needs no new connection from it.
                    Err(cause) if errors::classify(&cause) == Fault::Overloaded && full() => {}
                    Err(cause) => return cause,
                }
                *reached = Some(Instant::now());
            }
            drop(reached);
            sleep(SILENCE).await;
        }
    }
}

/// A connection of the user's pool. Dropping it closes it and frees its slot.
pub(super) struct Borrowed {
    /// `None` only while `self` is being consumed.
    connection: Option<PoolConnection<Postgres>>,
    /// sqlx spawns a task when it lets go of a connection, and panics if there is no runtime.
    runtime: Handle,
}

impl Borrowed {
    pub(super) fn give_back(mut self) {
        if let Some(mut connection) = self.connection.take() {
            let _runtime = self.runtime.enter();
            // Left to itself the pool pings with no time limit, and a frozen server keeps the slot.
            let returning = connection.return_to_pool();
            self.runtime
                .spawn(async { timeout(RETURN_LIMIT, returning).await });
            drop(connection);
        }
    }
}

impl Drop for Borrowed {
    fn drop(&mut self) {
        if let Some(connection) = self.connection.take() {
            let _runtime = self.runtime.enter();
            drop(connection.detach());
        }
    }
}

impl Deref for Borrowed {
    type Target = PgConnection;

    fn deref(&self) -> &PgConnection {
        match &self.connection {
            Some(connection) => connection,
            None => unreachable!("a borrowed connection is there until it is given back"),
        }
    }
}

impl DerefMut for Borrowed {
    fn deref_mut(&mut self) -> &mut PgConnection {
        match &mut self.connection {
            Some(connection) => connection,
            None => unreachable!("a borrowed connection is there until it is given back"),
        }
    }
}
