//! A session's marks, shared by its clones.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use shardis_core::{LogStatus, Role, ShardId};

use super::mark::{Finding, Mark};

#[derive(Debug, Default)]
pub(crate) struct Marks {
    /// Each with how many writes have been begun there.
    shards: Mutex<BTreeMap<ShardId, (Mark, u64)>>,
    /// It may have written to shards that have no mark.
    pub(super) is_partial: bool,
}

impl Marks {
    pub(super) fn new(marks: impl IntoIterator<Item = (ShardId, Mark)>, is_partial: bool) -> Self {
        let shards = marks.into_iter().map(|(shard, mark)| (shard, (mark, 0)));
        let shards = Mutex::new(shards.collect());
        Self { shards, is_partial }
    }

    pub(super) fn all(&self) -> Vec<(ShardId, Mark)> {
        let shards = self.shards.lock();
        Vec::from_iter(
            shards
                .iter()
                .map(|(shard, (mark, _))| (shard.clone(), *mark)),
        )
    }

    pub(crate) fn get(&self, shard: &ShardId) -> Option<Mark> {
        let mark = self.shards.lock().get(shard).map(|(mark, _)| *mark);
        mark.or(self.is_partial.then_some(Mark::UNSURE))
    }

    /// Before a write is sent. Gives its number, for [`note`](Self::note).
    pub(crate) fn doubt(&self, shard: &ShardId) -> u64 {
        let mut shards = self.shards.lock();
        let (mark, begun) = shards.entry(shard.clone()).or_default();
        (mark.is_unsure, *begun) = (true, *begun + 1);
        *begun
    }

    /// With what the node said after that write, if it said anything.
    pub(crate) fn note(&self, shard: &ShardId, number: u64, log: Option<&LogStatus>) {
        let Some(log) = log.filter(|log| log.role() == Role::Primary) else {
            self.doubt(shard);
            return;
        };
        let mut shards = self.shards.lock();
        let (mark, begun) = shards.entry(shard.clone()).or_default();
        // A loss is still to be told, by the next read.
        if mark.sought_in(log, 0) != Finding::Has {
            return mark.is_unsure = true;
        }
        let (old, new) = (mark.position, log.position());
        if (new.term(), new.offset()) >= (old.term(), old.offset()) {
            (mark.position, mark.exposed) = (new, log.exposed());
        }
        mark.is_unsure &= number != *begun;
    }

    /// Once the caller has been told that the write is lost.
    pub(crate) fn forget(&self, shard: &ShardId) {
        self.shards.lock().entry(shard.clone()).or_default().0 = Mark::UNSURE;
    }
}
