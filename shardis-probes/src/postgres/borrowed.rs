//! A connection of a user's `PgPool`.

use std::{
    ops::{Deref, DerefMut},
    time::Duration,
};

use sqlx::{PgConnection, Postgres, pool::PoolConnection};
use tokio::{runtime::Handle, time::timeout};

/// How long the pool's own ping of a returned connection may hold its slot.
const RETURN_LIMIT: Duration = Duration::from_secs(1);

/// Dropping it closes it and frees its slot.
pub(super) struct Borrowed {
    /// `None` only while `self` is being consumed.
    connection: Option<PoolConnection<Postgres>>,
    /// sqlx spawns a task when it lets go of a connection, and panics if there is no runtime.
    runtime: Handle,
}

impl Borrowed {
    pub(super) fn new(connection: PoolConnection<Postgres>) -> Self {
        Self {
            connection: Some(connection),
            runtime: Handle::current(),
        }
    }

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
