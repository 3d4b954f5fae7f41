//! Whether a replica set's history is the one in which a position was taken.
//!
//! The server checks only that its oplog has not been cut short. It takes any position from before
//! the set was made, from another set, or from writes that a restore has undone.

use std::time::Duration;

use futures::TryStreamExt;
use mongodb::{
    Database,
    bson::{Document, Timestamp, doc},
    options::{ReadConcern, ReadPreference, SelectionCriteria},
};
use tokio::time::sleep;

use super::{
    errors::{classify, if_allowed},
    members::{FOREMOST, hello},
    token,
    watch::Watch,
};
use crate::{
    position::{Lineage, Place, Position, Reign},
    source::link::Trouble,
};

/// A set makes each signing key 90 days before it first uses it, save the very first.
const YOUNG_KEY: u32 = 80 * 24 * 3600;

/// The foremost member of a set, as a witness to its history.
pub(super) struct Witness<'a> {
    db: &'a Database,
    watch: &'a Watch,
    hello: &'a Document,
    lineage: Lineage,
}

impl<'a> Witness<'a> {
    pub(super) async fn call(
        db: &'a Database,
        watch: &'a Watch,
        hello: &'a Document,
    ) -> Result<Self, Trouble> {
        let lineage = Lineage {
            set: set_id(db, hello).await?,
            reign: reign(hello),
            key: signing_key(hello),
        };
        Ok(Self {
            db,
            watch,
            hello,
            lineage,
        })
    }

    pub(super) fn into_lineage(self) -> Lineage {
        self.lineage
    }

    /// The set's lineage now, if its history runs through `place`. A cursor is open on `member`.
    pub(super) async fn vouch_for(
        self,
        place: &Place,
        member: &SelectionCriteria,
    ) -> Result<Lineage, Trouble> {
        let saved = place.lineage.as_deref().cloned().unwrap_or_default();
        if !self.reaches(&place.position, &saved, member).await? {
            return Err(Trouble::HistoryLost);
        }
        Ok(Lineage {
            set: self.lineage.set.or(saved.set),
            reign: self.lineage.reign.or(saved.reign),
            key: self.lineage.key.or(saved.key),
        })
    }

    /// Goes from the best evidence to what is left to a user with no right to it.
    async fn reaches(
        &self,
        position: &Position,
        saved: &Lineage,
        member: &SelectionCriteria,
    ) -> Result<bool, Trouble> {
        let now = &self.lineage;
        let is_same_set = saved.set.as_ref().zip(now.set.as_ref());
        let is_same_set = is_same_set.map(|(saved, now)| saved == now);
        if is_same_set == Some(false) {
            return Ok(false);
        }
        if let Some((saved, now)) = saved.reign.as_ref().zip(now.reign.as_ref()) {
            if saved == now {
                return Ok(true);
            } else if now.term <= saved.term {
                // In one history terms only grow, and each has one primary.
                return self.confirm_primary().await.map(|()| false);
            }
        }
        let Some(time) = token::time_of(position) else {
            return Ok(true);
        };
        // A server counts its writes from 1. A zero is a time of day, which need match no write.
        let is_of_a_write = time.increment > 0;
        if is_of_a_write
            && let Some(has_it) = self.has_write(time, is_same_set == Some(true)).await?
        {
            return Ok(has_it);
        }
        if is_same_set == Some(true) {
            return Ok(true);
        }
        if lacks_keys(self.hello) {
            return Err(Trouble::Retryable(
                "the set has yet to load its signing keys".into(),
            ));
        }
        if self.has_another_key(saved, time) {
            return Ok(false);
        }
        match self.oplog_from(None).await?.flatten() {
            Some(oldest) if oldest.get_timestamp("ts").is_ok_and(|at| at <= time) => Ok(true),
            _ => Ok(!self.was_seeded_after(time, member).await?),
        }
    }

    /// Whether the history has the write at `time`, or the one before, as `now` adds one to that.
    /// None if that cannot be known.
    async fn has_write(&self, time: Timestamp, is_same_set: bool) -> Result<Option<bool>, Trouble> {
        let before = Timestamp {
            increment: time.increment - 1,
            ..time
        };
        let last = last_write(self.hello).and_then(|last| last.get_timestamp("ts").ok());
        let behind = || Trouble::Retryable("no member at hand has reached the checkpoint".into());
        if last.is_some_and(|last| last < before) {
            return match self.lineage.reign {
                Some(_) => self.confirm_primary().await.map(|()| Some(false)),
                None => Err(behind()),
            };
        }
        let Some(next) = self.oplog_from(Some(before)).await? else {
            return Ok(None);
        };
        let next = next.ok_or_else(behind)?;
        if next.get_timestamp("ts").is_ok_and(|at| at <= time) {
            return Ok(Some(true));
        }
        // In the same set, an oplog that was only cut short is for the cursor's member to judge.
        let oldest = self.oplog_from(None).await?.flatten().unwrap_or_default();
        let note = oldest.get_document("o").and_then(|o| o.get_str("msg"));
        let is_cut = oldest.get_timestamp("ts").is_ok_and(|at| at > time);
        Ok(Some(is_same_set && is_cut && note != Ok("initiating set")))
    }

    /// The oplog's first entry, or its first from a time on. None if the oplog may not be read.
    async fn oplog_from(
        &self,
        time: Option<Timestamp>,
    ) -> Result<Option<Option<Document>>, Trouble> {
        if is_router(self.hello) {
            return Ok(None);
        }
        let oplog = self.db.client().database("local").collection("oplog.rs");
        let filter = time.map(|time| doc! { "ts": { "$gte": time } });
        let entry = oplog
            .find_one(filter.unwrap_or_default())
            .projection(doc! { "ts": 1, "o.msg": 1 })
            .read_concern(ReadConcern::local())
            .selection_criteria(FOREMOST);
        if_allowed(entry.await)
    }

    /// A dump leaves the keys out, so a set that is restored from one signs with a new key.
    fn has_another_key(&self, saved: &Lineage, time: Timestamp) -> bool {
        let Some(key) = self.lineage.key else {
            return false;
        };
        // A key's id is the time of its making.
        let made = (key >> 32) as u32;
        let now = self.hello.get_timestamp("operationTime");
        let is_young = now.is_ok_and(|now| now.time.saturating_sub(made) < YOUNG_KEY);
        match saved.key {
            Some(saved) => saved != key && is_young,
            None => time.increment > 0 && made > time.time,
        }
    }

    /// Whether the set began with documents in it, and shows no sign of having run by `time`.
    async fn was_seeded_after(
        &self,
        time: Timestamp,
        member: &SelectionCriteria,
    ) -> Result<bool, Trouble> {
        // Asked first, so that whatever it finds is old enough to be in the stream.
        if if_allowed(self.has_documents().await)? != Some(true) {
            return Ok(false);
        }
        let dawn = Timestamp {
            time: 1,
            increment: 0,
        };
        let from = doc! { "startAtOperationTime": dawn, "showExpandedEvents": true };
        let first = match if_allowed(self.watch.first_event(self.db, from, member.clone()).await) {
            Ok(Some(first)) => first,
            // The oplog no longer starts with the set, and then the server's own check holds.
            Ok(None) | Err(Trouble::HistoryLost) => return Ok(false),
            Err(trouble) => return Err(trouble),
        };
        Ok(!first.is_some_and(|event| {
            event.get_str("operationType") == Ok("create")
                || event
                    .get_timestamp("clusterTime")
                    .is_ok_and(|at| at <= time)
        }))
    }

    async fn has_documents(&self) -> mongodb::error::Result<bool> {
        for name in self.watch.collections(self.db).await? {
            let collection = self.db.collection::<Document>(&name);
            let found = collection.find(doc! {}).projection(doc! { "_id": 1 });
            let found = found.limit(1).read_concern(ReadConcern::majority());
            let mut found = found.selection_criteria(FOREMOST).await?;
            if found.try_next().await?.is_some() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// A deposed primary that has yet to hear of it also has an old term and lacks the last writes.
    async fn confirm_primary(&self) -> Result<(), Trouble> {
        let name = self.watch.collection.as_deref().unwrap_or("any");
        let collection = self.db.collection::<Document>(name);
        let read = collection.find_one(doc! { "_id": null });
        let read = read.read_concern(ReadConcern::linearizable());
        let read = read.selection_criteria(ReadPreference::Primary.into());
        read.await.map_err(classify)?;
        // That may have gone to its successor.
        match reign(&hello(self.db, FOREMOST).await?) == self.lineage.reign {
            true => Ok(()),
            false => Err(Trouble::Retryable("the primary has changed".into())),
        }
    }
}

/// The foremost member's `hello`, after a short wait for a member that has only just started.
pub(super) async fn greet(db: &Database) -> Result<Document, Trouble> {
    for _ in 0..10 {
        let greeting = hello(db, FOREMOST).await?;
        if !lacks_keys(&greeting) {
            return Ok(greeting);
        }
        sleep(Duration::from_millis(100)).await;
    }
    hello(db, FOREMOST).await
}

/// The time of a member's last write. None from a standalone server.
pub(super) fn last_time(hello: &Document) -> Option<Timestamp> {
    let written = || last_write(hello)?.get_timestamp("ts").ok();
    hello.get_timestamp("operationTime").ok().or_else(written)
}

/// Until it can sign the cluster's time, a member leaves that out of its replies.
fn lacks_keys(hello: &Document) -> bool {
    hello.contains_key("setName") && !hello.contains_key("$clusterTime")
}

fn is_router(hello: &Document) -> bool {
    hello.get_str("msg") == Ok("isdbgrid")
}

async fn set_id(db: &Database, hello: &Document) -> Result<Option<String>, Trouble> {
    let id = if is_router(hello) {
        let versions = db.client().database("config").collection("version");
        let version: Option<Document> = if_allowed(versions.find_one(doc! {}).await)?.flatten();
        version.and_then(|version| version.get_object_id("clusterId").ok())
    } else {
        let admin = db.client().database("admin");
        let ask = admin.run_command(doc! { "replSetGetConfig": 1 });
        if_allowed(ask.selection_criteria(FOREMOST).await)?.and_then(|reply| {
            let settings = reply.get_document("config").ok()?.get_document("settings");
            settings.ok()?.get_object_id("replicaSetId").ok()
        })
    };
    Ok(id.map(|id| id.to_hex()))
}

fn last_write(hello: &Document) -> Option<&Document> {
    let last = hello.get_document("lastWrite").ok()?;
    last.get_document("opTime").ok()
}

fn reign(hello: &Document) -> Option<Reign> {
    hello.get_bool("isWritablePrimary").ok()?.then_some(())?;
    let version = hello.get_document("topologyVersion").ok()?;
    Some(Reign {
        term: last_write(hello)?.get_i64("t").ok()?,
        process: version.get_object_id("processId").ok()?.to_hex(),
    })
}

/// A server that asks for no login signs nothing, but then lets anyone read its id and its oplog.
fn signing_key(hello: &Document) -> Option<i64> {
    let time = hello.get_document("$clusterTime").ok()?;
    let key = time.get_document("signature").ok()?.get_i64("keyId").ok();
    key.filter(|key| *key != 0)
}
