//! One shard's record, while this instance owns it.

use std::{sync::Arc, time::Duration};

use tokio::time::{Instant, sleep, timeout_at};

use super::Context;
use crate::{
    StoreError, StoreRevision,
    lane::Lane,
    position::Place,
    record::{self, Checkpoint},
};

/// The longest wait after a save has failed.
const PAUSE: Duration = Duration::from_millis(500);
/// How many of our own unanswered saves may land in the way of one save.
const SURPRISES: usize = 3;

/// Another instance has the shard.
pub(super) struct Lost;

pub(super) struct Lease<'a> {
    feed: &'a Context,
    lane: &'a Arc<Lane>,
    key: String,
    revision: Option<StoreRevision>,
    /// When the last save that succeeded was sent.
    renewed: Instant,
}

impl<'a> Lease<'a> {
    /// Takes the record, if it is still at the revision `found`, and opens the lane.
    pub(super) async fn take(
        feed: &'a Context,
        lane: &'a Arc<Lane>,
        position: &Place,
        found: Option<StoreRevision>,
    ) -> Option<Self> {
        let mut lease = Self {
            feed,
            lane,
            key: record::shard_key(&lane.shard),
            revision: found,
            renewed: Instant::now(),
        };
        if lease.write(position.clone(), true).await != Ok(true) {
            return None;
        }
        lane.update(|state| {
            state.ledger.restart(Some(position.clone()));
            state.leased_until = Some(lease.end());
            state.closing = false;
            state.vitals.subscribed(Instant::now());
        });
        Some(lease)
    }

    /// Saves checkpoints, each of which renews the lease. It can be cancelled and called again.
    pub(super) async fn keep(&mut self) -> Lost {
        let options = &self.feed.options;
        let interval = options.checkpoint_interval.min(options.renewal());
        loop {
            let due = self.lane.until(|state| state.ledger.is_due(options));
            let _ = timeout_at(self.renewed + interval, due).await;
            match self.save(true).await {
                Ok(Ok(())) => {}
                Ok(Err(lost)) => return lost,
                Err(_) => sleep(PAUSE.min(interval)).await,
            }
        }
    }

    /// Saves the last checkpoint with no owner, trying until the store takes it.
    pub(super) async fn release(&mut self) -> Result<(), Lost> {
        loop {
            match self.save(false).await {
                Ok(saved) => return saved,
                Err(_) => sleep(PAUSE.min(self.feed.options.renewal())).await,
            }
        }
    }

    async fn save(&mut self, keep: bool) -> Result<Result<(), Lost>, StoreError> {
        for _ in 0..SURPRISES {
            let Some((position, up_to)) = self.lane.read(|state| state.ledger.checkpoint()) else {
                return Ok(Err(Lost));
            };
            if self.write(position.clone(), keep).await? {
                self.lane.update(|state| {
                    state.ledger.saved(up_to);
                    state.leased_until = Some(self.end());
                });
                return Ok(Ok(()));
            }
            let Some(entry) = self.feed.store.load(&self.key).await? else {
                // The store has lost it. Our position is better than a fresh start.
                self.revision = None;
                continue;
            };
            // A save of ours may have been applied, though its answer never came.
            match Checkpoint::read(entry.value(), &self.feed.subject) {
                Ok(found) if found.owner.as_ref() == Some(&self.feed.instance) => {
                    self.revision = Some(entry.revision());
                }
                Ok(found) if !keep && found.place == position => return Ok(Ok(())),
                _ => return Ok(Err(Lost)),
            }
        }
        Err(StoreError::new("the record changes at every try"))
    }

    /// Says whether the record was as we last knew it.
    async fn write(&mut self, position: Place, own: bool) -> Result<bool, StoreError> {
        let feed = self.feed;
        let checkpoint = Checkpoint {
            place: position,
            owner: own.then(|| feed.instance.clone()),
            lease: feed.options.lease_duration,
        };
        // Others count the lease from when they see the save, which is later than this.
        let (record, sent) = (checkpoint.write(&feed.subject), Instant::now());
        let saved = feed
            .store
            .checkpoint(&self.key, &record, self.revision)
            .await?;
        if saved.is_some() {
            (self.revision, self.renewed) = (saved, sent);
        }
        Ok(saved.is_some())
    }

    fn end(&self) -> Instant {
        self.renewed + self.feed.options.lease_duration
    }
}
