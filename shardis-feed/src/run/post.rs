//! What the coordinator knows of one shard.

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use shardis_core::time::after;
use tokio::{
    task::JoinHandle,
    time::{Instant, timeout_at},
};
use tokio_util::sync::CancellationToken;

use super::{
    context::Context,
    roster::Others,
    scout::Scout,
    share::Standing,
    tenure::{Starting, Tenure},
};
use crate::{
    error::FeedErrorKind,
    health::Ending,
    lane::Lane,
    position::{Position, Start},
    record::{Checkpoint, shard_key},
    source::Shards,
    store::{StoreEntry, StoreRevision},
};

pub(super) struct Post {
    lane: Arc<Lane>,
    /// Since when the feed has been answerable for the shard.
    since: SystemTime,
    held: Option<Held>,
    /// What its record last said, and since when. It is kept if the store loses the record, since a
    /// fresh start would lose changes.
    known: Option<(Checkpoint, Instant)>,
    /// Of the record as last listed.
    revision: Option<StoreRevision>,
    /// The record cannot be used, and the consumer has been told.
    refused: bool,
    scout: Scout,
    /// This instance cannot read the shard, and another can.
    is_for_others: bool,
}

struct Held {
    release: CancellationToken,
    /// Says whether it got the lease.
    task: JoinHandle<bool>,
}

impl Post {
    pub(super) fn new(lane: Arc<Lane>, since: SystemTime) -> Self {
        Self {
            lane,
            since,
            held: None,
            known: None,
            revision: None,
            refused: false,
            scout: Scout::default(),
            is_for_others: false,
        }
    }

    /// Whether a tenure is running.
    pub(super) fn is_held(&mut self) -> bool {
        self.held.take_if(|held| held.task.is_finished());
        self.held.is_some()
    }

    /// Takes in the shard's record, and for how long that has been unchanged.
    pub(super) fn observe(
        &mut self,
        feed: &Context,
        shards: &dyn Shards,
        listed: Option<&(StoreEntry, Duration)>,
    ) {
        let revision = listed.map(|(entry, _)| entry.revision());
        let has_changed = std::mem::replace(&mut self.revision, revision) != revision;
        let refusal = match listed {
            Some((entry, age)) => {
                let read = read(feed, shards, entry);
                let since = Instant::now() - *age;
                self.known = read.clone().ok().map(|checkpoint| (checkpoint, since));
                let cause =
                    |why| format!("the checkpoint cannot be used, as {why}; mend or delete it");
                read.err()
                    .map(|why| (FeedErrorKind::BadCheckpoint, cause(why)))
            }
            None if self.known.is_none() && feed.start == Start::Fail => {
                let cause = "there is no checkpoint; start once with `Start::Now` or `Start::At`";
                Some((FeedErrorKind::NoCheckpoint, cause.into()))
            }
            None => {
                // Its owner gets a whole lease to put the record back.
                if let Some((_, since)) = self.known.as_mut().filter(|_| has_changed) {
                    *since = Instant::now();
                }
                None
            }
        };
        // A tenure answers for its own record.
        let refusal = refusal.filter(|_| self.held.is_none());
        let was_refused = std::mem::replace(&mut self.refused, refusal.is_some());
        match refusal {
            Some((kind, cause)) if has_changed || !was_refused => {
                feed.fail(&self.lane, &cause, Some(Ending::NonRetryable), Some(kind));
            }
            None if was_refused => self
                .lane
                .update(|state| state.vitals.unsubscribed(Instant::now())),
            _ => {}
        }
    }

    /// Whether this instance can read the shard, if that is in doubt and has been found out.
    pub(super) fn can_read(&mut self, feed: &Context) -> Option<bool> {
        if self
            .held
            .as_ref()
            .is_some_and(|held| !held.release.is_cancelled())
        {
            let since = self.lane.read(|state| state.vitals.unreadable_since());
            let is_cut_off = since.is_some_and(|since| since.elapsed() >= feed.options.renewal());
            self.scout.learn(is_cut_off.then_some(false));
        }
        self.scout.verdict()
    }

    /// Gives the shard up if only others can read it. While this instance or another cannot, and
    /// another holds it, tries now and then whether this one can.
    pub(super) fn compare(&mut self, feed: &Context, shards: &dyn Shards, others: &Others) {
        let shard = self.lane.shard.as_str();
        let is_cut_off = self.scout.verdict() == Some(false);
        self.is_for_others = is_cut_off && others.can_read(shard);
        match (&self.held, &self.known) {
            (Some(_), _) if self.is_for_others => self.give(),
            (Some(_), _) => {}
            (None, Some((checkpoint, _))) if is_cut_off || others.cannot_read(shard) => {
                let connect = || shards.connect(&self.lane.shard);
                self.scout.send(connect, &checkpoint.place, &feed.options);
            }
            (None, _) => self.scout.learn(None),
        }
    }

    /// None if the shard cannot be begun, or is left to an instance that can read it.
    pub(super) fn standing(&self, us: &str) -> Option<Standing<'_>> {
        Some(match (&self.held, &self.known) {
            _ if self.refused => return None,
            (Some(held), _) if held.release.is_cancelled() => Standing::Leaving,
            (Some(_), _) => Standing::Ours,
            (None, None) => Standing::Unbegun,
            (None, Some((checkpoint, since))) => match checkpoint.owner.as_deref() {
                Some(owner) if owner != us && since.elapsed() < checkpoint.lease => {
                    Standing::Theirs(owner)
                }
                // Not for ever: a shard that nobody holds is in nobody's report.
                None if self.is_for_others && since.elapsed() < checkpoint.lease * 2 => {
                    return None;
                }
                _ => Standing::Free,
            },
        })
    }

    pub(super) fn take(
        &mut self,
        feed: &Arc<Context>,
        shards: &Arc<dyn Shards>,
        starting: Option<Starting>,
    ) {
        let release = feed.stop.child_token();
        let tenure = Tenure {
            feed: feed.clone(),
            shards: shards.clone(),
            lane: self.lane.clone(),
            position: self.known.as_ref().map(|(known, _)| known.place.clone()),
            revision: self.revision,
            since: self.since,
            starting,
            release: release.clone(),
        };
        let task = tokio::spawn(tenure.run());
        self.held = Some(Held { release, task });
    }

    pub(super) fn give(&self) {
        self.held.as_ref().inspect(|held| held.release.cancel());
    }

    /// Waits for the shard's part of a shutdown.
    pub(super) async fn finish(self, feed: &Context) {
        let was_leased = match self.held {
            Some(held) => held.task.await.unwrap_or(false),
            None => false,
        };
        if feed.start != Start::Now || was_leased || self.known.is_some() || self.refused {
            return;
        }
        // With no record, the next start would skip what has been written since this one.
        let start = Checkpoint {
            place: Position::before(self.since).into(),
            owner: None,
            lease: feed.options.lease_duration,
        };
        let (key, record) = (shard_key(&self.lane.shard), start.write(&feed.subject));
        let deadline = after(Instant::now(), feed.options.final_checkpoint_timeout);
        if !matches!(
            timeout_at(deadline, feed.store.checkpoint(&key, &record, None)).await,
            Ok(Ok(_))
        ) {
            let cause = "the store never took a checkpoint; unless it has an earlier one, the next \
                         start will skip the changes since this one";
            feed.spoil_shutdown(FeedErrorKind::Unsaved, &self.lane, cause);
        }
    }
}

fn read(feed: &Context, shards: &dyn Shards, entry: &StoreEntry) -> Result<Checkpoint, String> {
    let checkpoint = Checkpoint::read(entry.value(), &feed.subject)?;
    match &checkpoint.place.position {
        Position::After(token) if !shards.is_token(token) => Err("its token is damaged".into()),
        _ => Ok(checkpoint),
    }
}
