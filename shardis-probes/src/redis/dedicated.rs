//! A connection of one call's own.

use std::{fmt, sync::Arc};

use futures::TryFutureExt;
use redis::{
    Cmd, Pipeline, RedisFuture, RedisResult, Value,
    aio::{ConnectionLike, MultiplexedConnection},
};
use shardis_core::Effects;
use tokio::sync::OwnedSemaphorePermit;

use super::{
    errors::noted,
    request::{Request, many},
};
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
    effects: Option<Effects>,
    _slot: Arc<OwnedSemaphorePermit>,
}

impl Dedicated {
    pub(super) fn new(
        connection: MultiplexedConnection,
        slot: OwnedSemaphorePermit,
        breaks: Arc<Breaks>,
        effects: Option<Effects>,
    ) -> Self {
        Self {
            connection,
            breaks,
            effects,
            _slot: Arc::new(slot),
        }
    }

    pub(super) async fn send(&mut self, request: Request<'_>) -> RedisResult<Value> {
        let reply = request.send(&mut self.connection, self.effects.as_ref());
        reply.await.map_err(|error| noted(error, &self.breaks))
    }
}

impl ConnectionLike for Dedicated {
    fn req_packed_command<'a>(&'a mut self, command: &'a Cmd) -> RedisFuture<'a, Value> {
        Box::pin(self.send(Request::One(command)))
    }

    fn req_packed_commands<'a>(
        &'a mut self,
        pipeline: &'a Pipeline,
        offset: usize,
        count: usize,
    ) -> RedisFuture<'a, Vec<Value>> {
        Box::pin(
            self.send(Request::Many(pipeline, offset, count))
                .map_ok(many),
        )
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
