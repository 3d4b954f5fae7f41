//! A routing joined to its shards.

use std::collections::HashMap;

use super::{
    KeyRange, Routing, RoutingError,
    hashes::{self, Rendezvous},
    positions::Positions,
    postgres,
    ranges::Ranges,
    rule::{Custom, Rule},
    slots::Slots,
};
use crate::{ConfigError, Key, ShardId, ShardKey};

/// A routing over a list of shards: enough to find a key's owner, with no connections.
///
/// ```
/// # use shardis_core as shardis;
/// use shardis::{Placement, Routing};
///
/// let placement = Placement::new(Routing::modulo(), ["a", "b", "c"])?;
/// assert_eq!(placement.owner(&7)?, "b");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug, Clone)]
pub struct Placement {
    shards: Box<[ShardId]>,
    pub(super) table: Table,
    pins: HashMap<Key<'static>, usize>,
}

#[derive(Debug, Clone)]
pub(super) enum Table {
    Rendezvous(Rendezvous),
    Jump,
    Modulo,
    PostgresHash,
    Slots(Slots),
    Ranges(Ranges),
    Custom(Custom),
}

impl Placement {
    /// Joins a routing to shards in their declared order. It fails if there are none, an id is
    /// blank or given twice, or the routing does not fit them.
    pub fn new(
        routing: Routing,
        shards: impl IntoIterator<Item = impl Into<ShardId>>,
    ) -> Result<Self, ConfigError> {
        let shards: Box<[ShardId]> = shards.into_iter().map(Into::into).collect();
        let positions = Positions::new(&shards)?;
        let table = match routing.rule {
            Rule::Rendezvous => Table::Rendezvous(Rendezvous::new(&shards)),
            Rule::Jump => Table::Jump,
            Rule::Modulo => Table::Modulo,
            Rule::PostgresHash => Table::PostgresHash,
            Rule::Slots(slots) => Table::Slots(Slots::new(&slots, &positions)?),
            Rule::Ranges(ranges) => Table::Ranges(Ranges::new(&ranges, &positions)?),
            Rule::Custom(router) => Table::Custom(router),
        };
        let mut pins = HashMap::new();
        for (key, shard) in routing.pins {
            let position = positions.of(&shard)?;
            let earlier = *pins.entry(key.clone()).or_insert(position);
            if earlier != position {
                return Err(ConfigError::new(format!(
                    "key {key} is pinned to both {:?} and {shard:?}; pin it to one",
                    shards[earlier]
                )));
            }
        }
        Ok(Self {
            shards,
            table,
            pins,
        })
    }

    /// The shards, in declared order.
    pub fn shards(&self) -> &[ShardId] {
        &self.shards
    }

    /// The shard that owns a key.
    #[inline]
    pub fn owner(&self, key: &(impl ShardKey + ?Sized)) -> Result<&ShardId, RoutingError> {
        Ok(&self.shards[self.position(key)?])
    }

    /// The position of a key's owner in [`shards`](Self::shards).
    #[inline]
    pub fn position(&self, key: &(impl ShardKey + ?Sized)) -> Result<usize, RoutingError> {
        let (key, count) = (key.to_key(), self.shards.len());
        if !self.pins.is_empty()
            && let Some(position) = self.pins.get(&key)
        {
            return Ok(*position);
        }
        match (&self.table, &key) {
            (Table::Rendezvous(table), _) => Ok(table.position(key.stable_hash())),
            (Table::Jump, _) => Ok(hashes::jump(key.stable_hash(), count)),
            (Table::Modulo, Key::Int(value)) => Ok(value.rem_euclid(count as i128) as usize),
            (Table::Modulo, _) => Err(RoutingError::wrong_type("modulo", "integer", &key)),
            (Table::PostgresHash, _) => postgres::position(&key, count),
            (Table::Slots(slots), _) => slots.position(&key),
            (Table::Ranges(ranges), _) => ranges.position(&key),
            (Table::Custom(router), _) => match (router.0)(&key, &self.shards)? {
                position if position < count => Ok(position),
                position => Err(RoutingError::new(format!(
                    "the custom router chose position {position}, but there are {count} shards"
                ))),
            },
        }
    }

    /// Each range with its shard, in the order of the keys. Empty unless the routing is by ranges.
    pub fn ranges(&self) -> impl Iterator<Item = (&KeyRange, &ShardId)> {
        let ranges = match &self.table {
            Table::Ranges(table) => table.ranges.as_slice(),
            _ => &[],
        };
        ranges.iter().map(|(range, at)| (range, &self.shards[*at]))
    }

    /// The keys that a directory pins, in no order.
    pub fn pinned(&self) -> impl Iterator<Item = &Key<'static>> {
        self.pins.keys()
    }
}
