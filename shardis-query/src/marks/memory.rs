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

/// A write whose end has yet to be noted.
#[derive(Clone, Copy)]
pub(crate) struct Begun {
    number: u64,
    was_unsure: bool,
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

    /// Before a write is sent.
    pub(crate) fn doubt(&self, shard: &ShardId) -> Begun {
        let mut shards = self.shards.lock();
        let (mark, begun) = shards.entry(shard.clone()).or_default();
        *begun += 1;
        let was_unsure = std::mem::replace(&mut mark.is_unsure, true);
        Begun {
            number: *begun,
            was_unsure: was_unsure || (self.is_partial && mark.position.offset() == 0),
        }
    }

    /// That write was not applied.
    pub(crate) fn retract(&self, shard: &ShardId, write: Begun) {
        let mut shards = self.shards.lock();
        let (mark, begun) = shards.entry(shard.clone()).or_default();
        if write.number == *begun {
            mark.is_unsure = write.was_unsure;
        }
        if *mark == Mark::default() {
            shards.remove(shard);
        }
    }

    /// With what the node said after that write.
    pub(crate) fn note(&self, shard: &ShardId, write: Begun, log: &LogStatus) {
        if log.role() != Role::Primary {
            self.doubt(shard);
            return;
        }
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
        mark.is_unsure &= write.number != *begun;
    }

    /// The node said nothing after a write. `last` is what it had said before.
    pub(crate) fn note_unplaced(&self, shard: &ShardId, last: Option<LogStatus>) {
        self.doubt(shard);
        let mut shards = self.shards.lock();
        let (mark, _) = shards.entry(shard.clone()).or_default();
        if let Some(last) = last.filter(|it| it.role() == Role::Primary && it.exposed() > 0)
            && (mark.position.term() == last.position().term()
                || mark.sought_in(&last, 0) == Finding::Has)
        {
            (mark.position, mark.exposed) = (last.position(), Mark::UNPLACED);
        }
    }

    /// Bounds such a write, once its primary has been heard from again.
    pub(crate) fn place(&self, shard: &ShardId, log: &LogStatus) {
        if let Some((mark, _)) = self.shards.lock().get_mut(shard)
            && mark.is_unplaced()
            && (log.role(), log.position().term()) == (Role::Primary, mark.position.term())
        {
            (mark.position, mark.exposed) = (log.position(), log.exposed());
        }
    }

    /// Once the caller has been told that the write is lost.
    pub(crate) fn forget(&self, shard: &ShardId) {
        self.shards.lock().entry(shard.clone()).or_default().0 = Mark::UNSURE;
    }
}
