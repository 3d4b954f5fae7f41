//! A connection that calls share, and what its traffic says of it.

use std::{
    io,
    sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use redis::{ErrorKind, RedisError, RedisResult, aio::MultiplexedConnection};
use shardis_core::LeaseRequest;
use tokio::time::{Instant, timeout};

/// No server restarts faster than this.
const DOUBT_BEFORE_WRITE: Duration = Duration::from_millis(10);
/// A read can be rerun after an error, but not after the silence of a firewall that forgot the
/// connection.
const DOUBT_BEFORE_READ: Duration = Duration::from_secs(30);
/// How long a connection may owe a reply and give none before new calls get another. A mistake
/// costs only a connect, since the calls that are on it keep it.
const SILENCE: Duration = Duration::from_secs(1);

const NOTHING_OWED: u64 = u64::MAX;

/// Times are in microseconds since `opened`.
pub(super) struct Link {
    connection: MultiplexedConnection,
    opened: Instant,
    last_reply: AtomicU64,
    /// When the first request since the last reply was sent.
    owed_since: AtomicU64,
    broken: AtomicBool,
}

impl Link {
    pub(super) fn new(connection: MultiplexedConnection) -> Self {
        Self {
            connection,
            opened: Instant::now(),
            last_reply: AtomicU64::new(0),
            owed_since: AtomicU64::new(NOTHING_OWED),
            broken: AtomicBool::new(false),
        }
    }

    pub(super) fn connection(&self) -> MultiplexedConnection {
        self.connection.clone()
    }

    pub(super) fn age(&self) -> Duration {
        self.opened.elapsed()
    }

    /// Whether a new call may use this connection. One that has been quiet is asked first.
    pub(super) async fn is_fit(&self, request: LeaseRequest) -> bool {
        let now = self.now();
        let since = |at: &AtomicU64| Duration::from_micros(now.saturating_sub(at.load(Relaxed)));
        if self.broken.load(Relaxed) || since(&self.owed_since) > SILENCE {
            return false;
        }
        let trust = if request.is_write() {
            DOUBT_BEFORE_WRITE
        } else {
            DOUBT_BEFORE_READ
        };
        since(&self.last_reply) <= trust || Box::pin(self.answers()).await
    }

    /// A refusal is an answer too: PING fails under MISCONF, while reads work.
    async fn answers(&self) -> bool {
        let (mut connection, ping) = (self.connection(), redis::cmd("PING"));
        let reply = self.watch(connection.send_packed_command(&ping));
        matches!(timeout(SILENCE, reply).await, Ok(Ok(_)))
    }

    /// Runs a request on this connection, and learns from how it ends.
    pub(super) async fn watch<T>(
        &self,
        request: impl Future<Output = RedisResult<T>>,
    ) -> RedisResult<T> {
        if self.owed_since.load(Relaxed) == NOTHING_OWED {
            self.owed_since.store(self.now(), Relaxed);
        }
        let result = request.await.map_err(garbled_as_broken);
        match &result {
            Err(error) if error.is_io_error() => self.broken.store(true, Relaxed),
            _ => {
                self.last_reply.store(self.now(), Relaxed);
                self.owed_since.store(NOTHING_OWED, Relaxed);
            }
        }
        result
    }

    fn now(&self) -> u64 {
        self.age().as_micros() as u64
    }
}

/// The driver has one kind for a reply that is cut short and for a value that the caller asked
/// for as the wrong type. Only here, before any conversion, can they be told apart.
pub(super) fn garbled_as_broken(error: RedisError) -> RedisError {
    match error.kind() {
        ErrorKind::Parse => io::Error::other("the reply was cut short or garbled").into(),
        _ => error,
    }
}
