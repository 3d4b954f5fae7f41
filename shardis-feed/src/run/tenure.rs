//! One shard, from the taking of its lease to the giving up.

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use shardis_core::time::after;
use tokio::time::{Instant, timeout_at};
use tokio_util::{sync::CancellationToken, task::task_tracker::TaskTrackerToken};

use super::{
    Context,
    lease::{Lease, Lost},
    supervisor::supervise,
};
use crate::{FeedError, FeedErrorKind, Revision, Start, lane::Lane, position::Position};

/// How far this machine's clock may be ahead of a server's, and lose no change by it.
const CLOCK_ERROR: Duration = Duration::from_secs(10);

/// Held by the work that `start` waits for.
#[derive(Clone)]
pub(crate) struct Starting {
    /// `start` does not return before this while the token is held, so until then "now" is early
    /// enough.
    pub(crate) until: Instant,
    pub(crate) _token: TaskTrackerToken,
}

pub(super) struct Tenure {
    pub(super) feed: Arc<Context>,
    pub(super) lane: Arc<Lane>,
    /// What the shard's record held, if it had one.
    pub(super) found: Option<(Position, Revision)>,
    /// Since when the feed has been answerable for the shard.
    pub(super) since: SystemTime,
    pub(super) starting: Option<Starting>,
    /// Asks for an orderly end.
    pub(super) release: CancellationToken,
}

impl Tenure {
    pub(super) async fn run(mut self) {
        let (position, revision) = match self.found.take() {
            Some((position, revision)) => (position, Some(revision)),
            None => (self.first_position().await, None),
        };
        let (feed, lane) = (&*self.feed, &self.lane);
        // If the shard went to another, or the store failed, the coordinator soon looks again.
        let Some(mut lease) = Lease::take(feed, lane, &position, revision).await else {
            return;
        };
        self.starting = None;
        feed.info(lane, "is read by this instance");
        tokio::select! {
            biased;
            () = self.release.cancelled() => match hand_over(feed, lane, &mut lease).await {
                Ok(()) => feed.info(lane, "has been released"),
                Err(error) => {
                    tracing::warn!(target: "shardis::feed", feed = feed.name, shard.id = lane.shard.as_str(), "{error}");
                    if feed.stop.is_cancelled() {
                        feed.unclean.lock().get_or_insert(error);
                    }
                }
            },
            Lost = lease.keep() => feed.warn(lane, "has been taken over by another instance"),
            never = supervise(feed, lane, position) => match never {},
        }
        lane.update(|state| {
            state.ledger.restart(None);
            state.leased_until = None;
            state.vitals.unsubscribed(Instant::now());
        });
    }

    async fn first_position(&self) -> Position {
        if let Start::At(time) = self.feed.start {
            return Position::at(time);
        }
        if let Some(Starting { until, .. }) = self.starting
            && let Some(mut connection) = self.feed.shards.connect(&self.lane.shard)
            && let Ok(Ok(now)) = timeout_at(until, connection.link.now()).await
            && Instant::now() < until
        {
            return now;
        }
        // The server's time when it next answers would skip what it took just before that.
        Position::at(self.since.checked_sub(CLOCK_ERROR).unwrap_or(self.since))
    }
}

/// The reader has stopped. This drains, checkpoints and releases.
async fn hand_over(
    feed: &Context,
    lane: &Arc<Lane>,
    lease: &mut Lease<'_>,
) -> Result<(), FeedError> {
    let options = &feed.options;
    lane.update(|state| state.closing = true);
    let drained = lane.until(|state| state.ledger.in_hand() == 0);
    tokio::select! {
        biased;
        _ = timeout_at(after(Instant::now(), options.drain_timeout), drained) => {}
        Lost = lease.keep() => {}
    }
    let is_settled = lane.read(|state| state.ledger.is_settled());
    let deadline = after(Instant::now(), options.final_checkpoint_timeout);
    if timeout_at(deadline, lease.release()).await.is_err() {
        let why = feed.store.trouble().map(|(error, _)| error.to_string());
        let why = why.as_deref().unwrap_or("the store did not answer");
        let cause = format!("the last checkpoint was not saved, so events will come again: {why}");
        Err(feed.error(FeedErrorKind::Unsaved, lane, &cause))
    } else if !is_settled {
        let cause = "some events were not acknowledged, and will come again";
        Err(feed.error(FeedErrorKind::Unacknowledged, lane, cause))
    } else {
        Ok(())
    }
}
