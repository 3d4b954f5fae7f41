//! What a call's closure receives.

use std::{fmt, sync::Arc};

use redis::{
    Cmd, ErrorKind, Pipeline, RedisFuture, RedisResult, Value,
    aio::{ConnectionLike, MultiplexedConnection},
};

use super::{
    Dedicated,
    commands::{Need, need},
    connections::Connections,
    errors::noted,
    link::Link,
};

/// A connection to one Redis node, for the length of one call. It works with the redis crate's
/// async command traits, pipelines and scripts.
///
/// Commands go over a connection that all calls share. At the first one that would block it or
/// change its state, such as `BLPOP`, `WATCH` or `SELECT`, the lease moves to a [`Dedicated`]
/// connection and stays there.
///
/// # Cancellation
/// A command that was sent on the shared connection still runs, and its reply is discarded.
pub struct Lease {
    shared: MultiplexedConnection,
    link: Arc<Link>,
    connections: Arc<Connections>,
    has_shared: bool,
    own: Option<Dedicated>,
}

impl Lease {
    pub(super) fn new(link: Arc<Link>, connections: Arc<Connections>) -> Self {
        Self {
            shared: link.connection(),
            link,
            connections,
            has_shared: false,
            own: None,
        }
    }

    /// Trades the lease for a connection that no other call uses. It fails at once, as overloaded,
    /// while the node has its [limit](super::Redis::dedicated_connections) of them open.
    ///
    /// # Cancellation
    /// Dropping the future gives up its place, and closes any half-made connection.
    pub async fn dedicated(self) -> RedisResult<Dedicated> {
        match self.own {
            Some(own) => Ok(own),
            None => self.connections.dedicated().await,
        }
    }

    async fn prepare(&mut self, need: Need) -> RedisResult<()> {
        match need {
            // On another connection it would vouch for writes that it knows nothing of.
            Need::OwnHistory if self.has_shared => {
                let problem = "WAIT must be on the same connection as its writes; \
                               call dedicated() before them";
                return Err((ErrorKind::Client, problem).into());
            }
            _ if self.own.is_some() => {}
            Need::AnyConnection => self.has_shared = true,
            _ => self.own = Some(Box::pin(self.connections.dedicated()).await?),
        }
        Ok(())
    }
}

impl ConnectionLike for Lease {
    fn req_packed_command<'a>(&'a mut self, command: &'a Cmd) -> RedisFuture<'a, Value> {
        Box::pin(async move {
            self.prepare(need(command)).await?;
            if let Some(own) = &mut self.own {
                return own.req_packed_command(command).await;
            }
            let request = self.shared.send_packed_command(command);
            let reply = match command.is_no_response() {
                // It ends before any reply, and so says nothing of the connection.
                true => request.await,
                false => self.link.watch(request).await,
            };
            reply.map_err(|error| noted(error, &self.connections.breaks))
        })
    }

    fn req_packed_commands<'a>(
        &'a mut self,
        pipeline: &'a Pipeline,
        offset: usize,
        count: usize,
    ) -> RedisFuture<'a, Vec<Value>> {
        Box::pin(async move {
            let most = pipeline.cmd_iter().map(need).max();
            self.prepare(most.unwrap_or(Need::AnyConnection)).await?;
            if let Some(own) = &mut self.own {
                return own.req_packed_commands(pipeline, offset, count).await;
            }
            let request = self.shared.send_packed_commands(pipeline, offset, count);
            let replies = self.link.watch(request).await;
            replies.map_err(|error| noted(error, &self.connections.breaks))
        })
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
