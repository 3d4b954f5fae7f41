//! What a call's closure receives.

use std::{fmt, sync::Arc};

use futures::TryFutureExt;
use redis::{
    Cmd, ErrorKind, Pipeline, RedisFuture, RedisResult, Value,
    aio::{ConnectionLike, MultiplexedConnection},
};
use shardis_core::{Effects, LeaseRequest};

use super::{
    Dedicated,
    commands::Need,
    connections::Connections,
    errors::{self, noted},
    link::Link,
    request::{Request, many},
};

/// A connection to one Redis node, for the length of one call. It works with the redis crate's
/// async command traits, pipelines and scripts.
///
/// Commands go over a connection that all calls share. At the first one that would block it or
/// change its state, such as `BLPOP`, `WATCH` or `SELECT`, the lease moves to a [`Dedicated`]
/// connection and stays there.
///
/// # Cancellation
/// A command that was sent on a shared connection still runs, and its reply is discarded.
pub struct Lease {
    shared: MultiplexedConnection,
    pub(super) link: Arc<Link>,
    connections: Arc<Connections>,
    request: LeaseRequest,
    /// Whether `link` is the one for writes.
    is_writing: bool,
    has_shared: bool,
    own: Option<Box<Dedicated>>,
    pub(super) effects: Option<Effects>,
}

impl Lease {
    pub(super) fn new(
        link: Arc<Link>,
        connections: Arc<Connections>,
        request: LeaseRequest,
    ) -> Self {
        Self {
            shared: link.connection(),
            is_writing: request.is_write(),
            has_shared: false,
            own: None,
            effects: None,
            link,
            connections,
            request,
        }
    }

    /// Trades the lease for a connection that no other call uses. While the node has its
    /// [limit](super::Redis::dedicated_connections) of them open, it waits its turn.
    ///
    /// # Cancellation
    /// Dropping the future gives up its place, and closes any half-made connection.
    pub async fn dedicated(self) -> RedisResult<Dedicated> {
        match self.own {
            Some(own) => Ok(*own),
            None => self.open_own().await,
        }
    }

    async fn open_own(&self) -> RedisResult<Dedicated> {
        let opening = self
            .connections
            .dedicated(self.request.deadline(), self.effects.clone());
        let opened = Box::pin(opening).await;
        opened.map_err(|error| noted(error, &self.connections.breaks))
    }

    async fn send(&mut self, request: Request<'_>) -> RedisResult<Value> {
        let need = request.need();
        let reply = if self.own.is_none()
            && (need == Need::Reading || (need == Need::Writing && self.is_writing))
        {
            self.has_shared = true;
            self.link
                .send(&mut self.shared, request, self.effects.as_ref())
                .await
        } else {
            // Boxed, to keep connecting out of the future of every command.
            Box::pin(self.send_elsewhere(request, need)).await
        };
        if self.link.is_replica && errors::cannot_serve(&reply) {
            self.connections.set_aside();
        }
        reply.map_err(|error| noted(error, &self.connections.breaks))
    }

    async fn send_elsewhere(&mut self, request: Request<'_>, need: Need) -> RedisResult<Value> {
        // On another connection it would vouch for writes that it knows nothing of.
        if need == Need::OwnHistory && self.has_shared {
            let problem = "WAIT must be on the same connection as its writes; \
                           call dedicated() before them";
            return Err((ErrorKind::Client, problem).into());
        }
        if self.own.is_none() && need >= Need::OwnConnection {
            self.own = Some(Box::new(self.open_own().await?));
        }
        if let Some(own) = &mut self.own {
            return own.send(request).await;
        }
        self.has_shared = true;
        if need == Need::Alone {
            return self.connections.alone(request, self.effects.as_ref()).await;
        }
        // A replica holds up no command, and its connection for writes is always being replaced.
        if !self.link.is_replica {
            self.link = self.connections.shared(true).await?;
            self.shared = self.link.connection();
        }
        self.is_writing = true;
        self.link
            .send(&mut self.shared, request, self.effects.as_ref())
            .await
    }
}

impl ConnectionLike for Lease {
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
        self.shared.get_db()
    }
}

impl fmt::Debug for Lease {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Lease")
            .field("dedicated", &self.own.is_some())
            .finish_non_exhaustive()
    }
}
