//! Announcing changes of status.

use std::{
    collections::VecDeque,
    fmt,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
    time::SystemTime,
};

use futures::{Stream, StreamExt, stream::BoxStream};
use parking_lot::Mutex;
use serde::Serialize;
use tokio::sync::broadcast::{self, error::RecvError};

use super::{HealthReason, HealthStatus};
use crate::{NodeId, ShardId, time};

/// How many changes a subscriber may fall behind before it misses the oldest.
const BACKLOG: usize = 4096;
/// How many changes are kept for a timeline.
const RECENT: usize = 100;

/// A node's status changed.
#[derive(Debug, Clone, Serialize)]
pub struct HealthEvent {
    pub(super) node: NodeId,
    pub(super) previous: HealthStatus,
    pub(super) status: HealthStatus,
    pub(super) reason: HealthReason,
    pub(super) description: Arc<str>,
    #[serde(rename = "at_unix_ms", serialize_with = "time::unix_millis")]
    pub(super) at: SystemTime,
    #[serde(skip)]
    pub(super) missed: u64,
}

impl HealthEvent {
    /// The node that changed.
    pub fn node(&self) -> &NodeId {
        &self.node
    }

    /// Its shard.
    pub fn shard(&self) -> &ShardId {
        self.node.shard()
    }

    /// The node's status before.
    pub fn previous(&self) -> HealthStatus {
        self.previous
    }

    /// The node's status now.
    pub fn status(&self) -> HealthStatus {
        self.status
    }

    /// The reason for the new status.
    pub fn reason(&self) -> HealthReason {
        self.reason
    }

    /// That reason in words, with its cause.
    pub fn description(&self) -> &str {
        &self.description
    }

    /// When it changed.
    pub fn at(&self) -> SystemTime {
        self.at
    }

    /// How many events just before this one were lost because the subscriber fell more than 4,096
    /// behind. If not zero, read the whole health afresh.
    pub fn missed(&self) -> u64 {
        self.missed
    }

    pub(super) fn log(&self, cluster: &str) {
        macro_rules! log {
            ($level:ident) => {
                tracing::$level!(
                    target: "shardis::health",
                    cluster,
                    shard.id = self.shard().as_str(),
                    node.id = %self.node,
                    health.previous = self.previous.as_str(),
                    health.status = self.status.as_str(),
                    health.reason = self.reason.as_str(),
                    "{cluster}: {self}"
                )
            };
        }
        match self.status {
            HealthStatus::Unhealthy | HealthStatus::Degraded => log!(warn),
            _ => log!(info),
        }
    }
}

impl fmt::Display for HealthEvent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            node,
            previous,
            status,
            description,
            ..
        } = self;
        write!(f, "{node}: {previous} -> {status} ({description})")
    }
}

/// A stream of [`HealthEvent`]s. It ends at shutdown, or when its source is dropped.
///
/// # Cancellation
/// Dropping the future of one `next` loses no event.
#[must_use = "streams do nothing unless polled"]
pub struct HealthEvents(BoxStream<'static, HealthEvent>);

impl Stream for HealthEvents {
    type Item = HealthEvent;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<HealthEvent>> {
        self.0.poll_next_unpin(cx)
    }
}

impl fmt::Debug for HealthEvents {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("HealthEvents").finish_non_exhaustive()
    }
}

/// The sending side. The backlog is only allocated for the first subscriber.
#[derive(Default)]
pub(super) struct Announcer {
    channel: Mutex<Channel>,
    recent: Mutex<VecDeque<HealthEvent>>,
}

#[derive(Default)]
enum Channel {
    #[default]
    Unheard,
    Live(broadcast::Sender<HealthEvent>),
    Ended,
}

impl Announcer {
    pub(super) fn recent(&self) -> Vec<HealthEvent> {
        self.recent.lock().iter().cloned().collect()
    }

    pub(super) fn announce(&self, event: &HealthEvent) {
        let mut recent = self.recent.lock();
        if recent.len() == RECENT {
            // The start-up of a large cluster must not push real trouble off the timeline.
            let routine = |event: &HealthEvent| {
                (event.previous, event.status) == (HealthStatus::Unknown, HealthStatus::Healthy)
            };
            let oldest = recent.iter().position(routine).unwrap_or(0);
            recent.remove(oldest);
        }
        recent.push_back(event.clone());
        if let Channel::Live(sender) = &*self.channel.lock() {
            // An error only says that nobody is listening.
            let _ = sender.send(event.clone());
        }
    }

    pub(super) fn end(&self) {
        *self.channel.lock() = Channel::Ended;
    }

    pub(super) fn subscribe(&self) -> HealthEvents {
        let mut channel = self.channel.lock();
        if matches!(*channel, Channel::Unheard) {
            *channel = Channel::Live(broadcast::Sender::new(BACKLOG));
        }
        let Channel::Live(sender) = &*channel else {
            return HealthEvents(futures::stream::empty().boxed());
        };
        let events = futures::stream::unfold(sender.subscribe(), |mut receiver| async move {
            let mut missed = 0;
            loop {
                match receiver.recv().await {
                    Ok(event) => return Some((HealthEvent { missed, ..event }, receiver)),
                    Err(RecvError::Lagged(count)) => missed += count,
                    Err(RecvError::Closed) => return None,
                }
            }
        });
        HealthEvents(events.fuse().boxed())
    }
}
