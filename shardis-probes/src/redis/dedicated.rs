//! A connection of one call's own.

use std::{fmt, sync::Arc};

use futures::TryFutureExt;
use redis::{
    Cmd, Pipeline, RedisFuture, Value,
    aio::{ConnectionLike, MultiplexedConnection},
};
use tokio::sync::OwnedSemaphorePermit;

use super::{errors::noted, link::garbled_as_broken};
use crate::common::breaks::Breaks;

/// A connection that no other call uses, for blocking commands and `WATCH`. It comes from
/// [`Lease::dedicated`](super::Lease::dedicated), and its clones are the same connection.
///
/// # Cancellation
/// Dropping the last clone closes the connection. The server then ends a blocked command, and
/// forgets watched keys and any open transaction.
#[derive(Clone)]
pub struct Dedicated {
    connection: MultiplexedConnection,
    breaks: Arc<Breaks>,
    _slot: Arc<OwnedSemaphorePermit>,
}

impl Dedicated {
    pub(super) fn new(
        connection: MultiplexedConnection,
        slot: OwnedSemaphorePermit,
        breaks: Arc<Breaks>,
    ) -> Self {
        Self {
            connection,
            breaks,
            _slot: Arc::new(slot),
        }
    }
}

impl ConnectionLike for Dedicated {
    fn req_packed_command<'a>(&'a mut self, command: &'a Cmd) -> RedisFuture<'a, Value> {
        let request = self.connection.send_packed_command(command);
        Box::pin(request.map_err(|error| noted(garbled_as_broken(error), &self.breaks)))
    }

    fn req_packed_commands<'a>(
        &'a mut self,
        pipeline: &'a Pipeline,
        offset: usize,
        count: usize,
    ) -> RedisFuture<'a, Vec<Value>> {
        let request = self
            .connection
            .send_packed_commands(pipeline, offset, count);
        Box::pin(request.map_err(|error| noted(garbled_as_broken(error), &self.breaks)))
    }

    fn get_db(&self) -> i64 {
        self.connection.get_db()
    }
}

impl fmt::Debug for Dedicated {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Dedicated").finish_non_exhaustive()
    }
}
