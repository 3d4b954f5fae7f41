//! A connection that serves many calls, and what its traffic says of it.

use std::{
    sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use redis::{RedisResult, Value, aio::MultiplexedConnection};
use shardis_core::Effects;
use tokio::time::{Instant, timeout};

use super::{connector::Greeted, errors, request::Request};

/// No server restarts faster than this.
const DOUBT_BEFORE_WRITE: Duration = Duration::from_millis(10);
/// A read can be rerun after an error, but not after the silence of a firewall that forgot the
/// connection.
const DOUBT_BEFORE_READ: Duration = Duration::from_secs(30);
/// How long a connection may owe a reply and give none before new calls get another. A mistake
/// costs only a connect, since the calls that are on it keep it. Reads leave sooner, as what holds
/// them up is one caller's huge reply; writes that are held are held on any connection.
const SILENCE: Duration = Duration::from_secs(1);
const SILENCE_OF_READS: Duration = Duration::from_millis(100);
/// For how long writes go to a connection that led to a replica, before its address is tried anew.
pub(super) const REPLICA_HOLDS_FOR: Duration = Duration::from_millis(250);

const NOTHING_OWED: u64 = u64::MAX;

/// Times are in microseconds since `opened`.
pub(super) struct Link {
    connection: MultiplexedConnection,
    pub(super) is_replica: bool,
    /// How long it took to connect.
    handshake: Duration,
    opened: Instant,
    last_reply: AtomicU64,
    /// When the first request since the last reply was sent.
    owed_since: AtomicU64,
    broken: AtomicBool,
}

impl Link {
    pub(super) fn new(greeted: Greeted) -> Self {
        Self {
            connection: greeted.connection,
            is_replica: greeted.is_replica,
            handshake: greeted.took,
            opened: Instant::now(),
            last_reply: AtomicU64::new(0),
            owed_since: AtomicU64::new(NOTHING_OWED),
            broken: AtomicBool::new(false),
        }
    }

    pub(super) fn connection(&self) -> MultiplexedConnection {
        self.connection.clone()
    }

    pub(super) fn is_broken(&self) -> bool {
        self.broken.load(Relaxed)
    }

    /// Whether a new call may use this connection. One that has been quiet is asked first.
    pub(super) async fn is_fit(&self, is_write: bool) -> bool {
        let now = self.now();
        let since = |at: &AtomicU64| Duration::from_micros(now.saturating_sub(at.load(Relaxed)));
        let (patience, trust) = match is_write {
            true => (SILENCE, DOUBT_BEFORE_WRITE),
            false => (
                SILENCE.min(SILENCE_OF_READS + self.handshake * 2),
                DOUBT_BEFORE_READ,
            ),
        };
        let is_misdirected =
            is_write && self.is_replica && Duration::from_micros(now) > REPLICA_HOLDS_FOR;
        if self.is_broken() || is_misdirected || since(&self.owed_since) > patience {
            return false;
        }
        since(&self.last_reply) <= trust || Box::pin(self.answers()).await
    }

    /// A refusal is an answer too: PING fails under MISCONF, while reads work.
    async fn answers(&self) -> bool {
        let (mut connection, ping) = (self.connection(), redis::cmd("PING"));
        let reply = self.send(&mut connection, Request::One(&ping), None);
        matches!(timeout(SILENCE, reply).await, Ok(Ok(_)))
    }

    /// Runs a request on a clone of this connection, and learns from how it ends.
    pub(super) async fn send(
        &self,
        connection: &mut MultiplexedConnection,
        request: Request<'_>,
        effects: Option<&Effects>,
    ) -> RedisResult<Value> {
        let is_answered = !request.is_unanswered();
        if is_answered && self.owed_since.load(Relaxed) == NOTHING_OWED {
            self.owed_since.store(self.now(), Relaxed);
        }
        let result = request.send(connection, effects).await;
        match &result {
            Err(error) if error.is_io_error() || errors::is_odd_text(error) => {
                self.broken.store(true, Relaxed);
            }
            _ if is_answered => {
                self.last_reply.store(self.now(), Relaxed);
                self.owed_since.store(NOTHING_OWED, Relaxed);
            }
            _ => {}
        }
        result
    }

    fn now(&self) -> u64 {
        self.opened.elapsed().as_micros() as u64
    }
}
