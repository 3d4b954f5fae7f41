//! One shard, from the taking of its lease to the giving up.

use std::{sync::Arc, time::SystemTime};

use shardis_core::time::after;
use tokio::time::{Instant, timeout_at};
use tokio_util::{sync::CancellationToken, task::task_tracker::TaskTrackerToken};

use super::{
    Context,
    lease::{Lease, Lost},
    supervisor::supervise,
};
use crate::{
    error::FeedErrorKind,
    lane::Lane,
    position::{Place, Position, Start},
    source::Shards,
    store::StoreRevision,
};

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
    pub(super) shards: Arc<dyn Shards>,
    pub(super) lane: Arc<Lane>,
    /// That of the shard's checkpoint, if it has had one.
    pub(super) position: Option<Place>,
    pub(super) revision: Option<StoreRevision>,
    /// Since when the feed has been answerable for the shard.
    pub(super) since: SystemTime,
    pub(super) starting: Option<Starting>,
    /// Asks for an orderly end.
    pub(super) release: CancellationToken,
}

impl Tenure {
    /// Says whether it got the lease.
    pub(super) async fn run(mut self) -> bool {
        let position = match self.position.take() {
            Some(position) => position,
            None => self.first_position().await,
        };
        let (feed, lane) = (&*self.feed, &self.lane);
        // If the shard went to another, or the store failed, the coordinator soon looks again.
        let Some(mut lease) = Lease::take(feed, lane, &position, self.revision).await else {
            return false;
        };
        self.starting = None;
        feed.info(lane, "is read by this instance");
        tokio::select! {
            biased;
            () = self.release.cancelled() => match hand_over(feed, lane, &mut lease).await {
                Ok(()) => feed.info(lane, "has been released"),
                Err((kind, cause)) if feed.stop.is_cancelled() => feed.spoil_shutdown(kind, lane, &cause),
                Err((_, cause)) => feed.warn(lane, &format!("was handed over, but {cause}")),
            },
            Lost = lease.keep() => feed.warn(lane, "has been taken over by another instance"),
            never = supervise(feed, &*self.shards, lane, position) => match never {},
        }
        lane.update(|state| {
            state.ledger.restart(None);
            state.leased_until = None;
            state.vitals.unsubscribed(Instant::now());
        });
        true
    }

    async fn first_position(&self) -> Place {
        if let Start::At(time) = self.feed.start {
            return Position::at(time).into();
        }
        if let Some(Starting { until, .. }) = self.starting
            && let Some(mut connection) = self.shards.connect(&self.lane.shard)
            && let Ok(Ok(now)) = timeout_at(until, connection.link.now()).await
            && Instant::now() < until
        {
            return now;
        }
        // The server's time when it next answers would skip what it took just before that.
        Position::before(self.since).into()
    }
}

/// The reader has stopped. This drains, checkpoints and releases.
async fn hand_over(
    feed: &Context,
    lane: &Arc<Lane>,
    lease: &mut Lease<'_>,
) -> Result<(), (FeedErrorKind, String)> {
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
    let why = match timeout_at(deadline, lease.release()).await {
        Ok(Ok(())) if is_settled => return Ok(()),
        Ok(Ok(())) => {
            let cause = "some events were not acknowledged, and will come again";
            return Err((FeedErrorKind::Unacknowledged, cause.into()));
        }
        Ok(Err(Lost)) => "another instance has taken the shard".into(),
        Err(_) => match feed.store.trouble() {
            Some((error, _)) => error.to_string(),
            None => "the store did not answer".into(),
        },
    };
    let cause = format!("the last checkpoint was not saved, so events may come again: {why}");
    Err((FeedErrorKind::Unsaved, cause))
}
