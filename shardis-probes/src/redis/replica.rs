//! How well a Redis replica follows its primary.

use std::time::Duration;

use parking_lot::Mutex;
use redis::{RedisResult, aio::MultiplexedConnection};
use shardis_core::time::Human;
use tokio::time::{Instant, sleep};

use super::info::{self, Info};
use crate::common::{
    backlog::{Backlog, PAUSE, SECOND_LOOKS},
    probe::Following,
};

/// The primary pings on a timer of one second, and the replica counts whole seconds.
const SLACK: Duration = Duration::from_secs(2);

/// What a node's probes know of it as a replica.
pub(super) struct Replica {
    pub(super) ping_period: Duration,
    backlog: Mutex<Backlog>,
}

impl Replica {
    pub(super) fn new() -> Self {
        Self {
            ping_period: Duration::from_secs(10),
            backlog: Mutex::default(),
        }
    }

    /// Judges by `info`, and asks again if that shows a backlog.
    pub(super) async fn ask(
        &self,
        info: &Info<'_>,
        connection: &mut MultiplexedConnection,
    ) -> RedisResult<Following> {
        let cut_off = info.broken_link().or_else(|| self.silent_link(info));
        let (None, Some((received, mut applied))) = (&cut_off, info.offsets()) else {
            self.backlog.lock().clear();
            return Ok(cut_off.map_or(Following::Unknown, Following::Impaired));
        };
        for _ in 0..SECOND_LOOKS {
            if applied >= received {
                break;
            }
            sleep(PAUSE).await;
            let text = info::read(connection).await?;
            applied = Info(&text).offsets().map_or(applied, |(_, now)| now);
        }
        let waited = self
            .backlog
            .lock()
            .observe(received, applied, Instant::now());
        Ok(waited.map_or_else(Following::far_behind, Following::Lag))
    }

    fn silent_link(&self, info: &Info<'_>) -> Option<String> {
        let limit = self.ping_period.saturating_add(SLACK);
        let silence = Human(info.silence().filter(|silence| *silence > limit)?);
        Some(format!("cut off from its primary: silent for {silence}"))
    }
}
