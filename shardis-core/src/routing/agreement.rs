//! Whether a change of placement would move any key.

use std::{collections::BTreeSet, sync::Arc};

use super::{Placement, placement::Table};

impl Placement {
    /// Whether every key that has an owner here is sure to have the same one under `next`. Two
    /// custom routers agree only if one is a clone of the other.
    #[doc(hidden)]
    pub fn is_kept_by(&self, next: &Placement) -> bool {
        let mut pins = self.pinned().chain(next.pinned());
        let pins_agree =
            pins.all(|key| self.owner(key).is_err() || self.owner(key) == next.owner(key));
        let (before, after) = (self.shards(), next.shards());
        pins_agree
            && match (&self.table, &next.table) {
                (Table::Rendezvous(_), Table::Rendezvous(_)) => {
                    BTreeSet::from_iter(before) == BTreeSet::from_iter(after)
                }
                (Table::Jump, Table::Jump)
                | (Table::Modulo, Table::Modulo)
                | (Table::PostgresHash, Table::PostgresHash) => before == after,
                (Table::Slots(old), Table::Slots(new)) => {
                    let mut slots = old.0.iter().zip(&new.0);
                    slots.all(|(old, new)| before[*old] == after[*new])
                }
                (Table::Ranges(_), Table::Ranges(_)) => self.ranges_are_kept_by(next),
                (Table::Custom(old), Table::Custom(new)) => {
                    Arc::ptr_eq(&old.0, &new.0) && before == after
                }
                _ => false,
            }
    }

    fn ranges_are_kept_by(&self, next: &Placement) -> bool {
        self.ranges().all(|(range, shard)| {
            let parts = next
                .ranges()
                .map(|(other, owner)| (range.intersection(other), owner));
            let parts: Vec<_> = parts.filter(|(part, _)| !part.is_empty()).collect();
            // Ranges have no holes, so parts that reach both ends cover all that lies between.
            parts
                .first()
                .is_some_and(|(part, _)| part.start() == range.start())
                && parts
                    .last()
                    .is_some_and(|(part, _)| part.end() == range.end())
                && parts.iter().all(|(_, owner)| *owner == shard)
        })
    }
}
