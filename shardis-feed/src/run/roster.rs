//! Which instances of a feed are alive, and for how long each record has stayed as it is.
//!
//! A lease has run out when its record has not changed for its length, by the watcher's own clock.
//! A time of expiry in the record would need the instances' clocks to agree.

use std::{collections::HashMap, time::Duration};

use futures::future::{join, join_all};
use shardis_core::time::after;
use tokio::time::{Instant, timeout_at};

use super::Context;
use crate::{
    record::{self, Presence, Reach},
    store::{StoreEntry, StoreRevision},
};

/// When each record was first seen at its present revision.
#[derive(Default)]
pub(super) struct Roster(HashMap<String, (StoreRevision, Instant)>);

/// A feed's records at one moment, by key.
#[derive(Default)]
pub(super) struct Listing {
    /// Each with how long it had been unchanged, at least.
    pub(super) entries: HashMap<String, (StoreEntry, Duration)>,
    /// The other instances that are alive, and have the same view. One that reads another
    /// collection, or knows other shards, could not take what was given up for it.
    pub(super) peers: Vec<String>,
    pub(super) others: Others,
}

/// What each other instance with the same topology can read. None for one that does not tell.
#[derive(Default)]
pub(super) struct Others(Vec<Option<Reach>>);

impl Others {
    /// One that does not tell gets the benefit of the doubt. It never hands a shard back, so the
    /// shard moves only once.
    pub(super) fn can_read(&self, shard: &str) -> bool {
        let can = |other: &Option<Reach>| other.as_ref().is_none_or(|it| it.can.contains(shard));
        self.0.iter().any(can)
    }

    pub(super) fn cannot_read(&self, shard: &str) -> bool {
        let mut known = self.0.iter().flatten();
        known.any(|other| other.cannot.contains(shard))
    }
}

impl Roster {
    /// Lists the records, shows that this instance is alive, and clears away those that are not.
    pub(super) async fn call(&mut self, feed: &Context, reach: Reach) -> Option<Listing> {
        let view = reach.view();
        let listing = self.list(feed).await;
        // While the store fails, owners cannot renew. They get a whole lease once it is back.
        if listing.is_none() {
            self.0.clear();
        }
        let mut listing = listing?;
        let (mut ours, mut dead) = (None, Vec::new());
        for (entry, age) in listing.entries.values() {
            let Some(name) = record::instance_of(entry.key()) else {
                continue;
            };
            let other = Presence::read(entry.value());
            if name == feed.instance {
                ours = Some(entry.revision());
            } else if *age
                >= other
                    .as_ref()
                    .map_or(feed.options.lease_duration, |other| other.lease)
            {
                dead.push(feed.store.delete(entry.key(), entry.revision()));
            } else if let Some(other) = other {
                if other.view == view {
                    listing.peers.push(name.to_owned());
                }
                let topology = other.reach.as_ref().map_or(&other.view, |it| &it.topology);
                if *topology == reach.topology {
                    listing.others.0.push(other.reach);
                }
            }
        }
        let key = record::instance_key(&feed.instance);
        let lease = feed.options.lease_duration;
        let reach = Some(reach);
        let alive = Presence { lease, view, reach }.write();
        if join(feed.store.save(&key, &alive, ours), join_all(dead))
            .await
            .0
            .is_err()
        {
            self.0.clear();
            return None;
        }
        Some(listing)
    }

    /// Takes this instance off the roster, so that the others need not wait for its lease.
    pub(super) async fn leave(feed: &Context) {
        let key = record::instance_key(&feed.instance);
        let leave = async {
            // Again, if a save that was cut short lands in between.
            while let Ok(Some(entry)) = feed.store.load(&key).await
                && feed.store.delete(&key, entry.revision()).await == Ok(false)
            {}
        };
        let _ = timeout_at(
            after(Instant::now(), feed.options.final_checkpoint_timeout),
            leave,
        )
        .await;
    }

    async fn list(&mut self, feed: &Context) -> Option<Listing> {
        let asked = Instant::now();
        let entries = feed.store.list().await.ok()?;
        let (earlier, mut listing) = (std::mem::take(&mut self.0), Listing::default());
        for entry in entries {
            let (key, revision) = (entry.key().to_owned(), entry.revision());
            let same = earlier.get(&key).filter(|seen| seen.0 == revision);
            let since = same.map_or_else(Instant::now, |seen| seen.1);
            self.0.insert(key.clone(), (revision, since));
            listing.entries.insert(key, (entry, asked - since));
        }
        Some(listing)
    }
}
