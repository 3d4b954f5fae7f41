//! A routing joined to its shards.

use std::collections::HashSet;

use super::{
    Routing, RoutingError,
    hashes::{self, Rendezvous},
    rule::Rule,
};
use crate::{ConfigError, Key, ShardId, ShardKey};

/// A routing over a list of shards: enough to find a key's owner, with no connections.
///
/// ```
/// use shardis_core::{Placement, Routing};
///
/// let placement = Placement::new(Routing::modulo(), ["a", "b", "c"])?;
/// assert_eq!(placement.owner(&7)?, "b");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug, Clone)]
pub struct Placement {
    shards: Box<[ShardId]>,
    table: Table,
}

#[derive(Debug, Clone)]
enum Table {
    Rendezvous(Rendezvous),
    Jump,
    Modulo,
}

impl Placement {
    /// Joins a routing to shards in their declared order. It fails if there are none, or an id is
    /// blank or given twice.
    pub fn new(
        routing: Routing,
        shards: impl IntoIterator<Item = impl Into<ShardId>>,
    ) -> Result<Self, ConfigError> {
        let shards: Box<[ShardId]> = shards.into_iter().map(Into::into).collect();
        check_ids(&shards)?;
        let table = match routing.0 {
            Rule::Rendezvous => Table::Rendezvous(Rendezvous::new(&shards)),
            Rule::Jump => Table::Jump,
            Rule::Modulo => Table::Modulo,
        };
        Ok(Self { shards, table })
    }

    /// The shards, in declared order.
    pub fn shards(&self) -> &[ShardId] {
        &self.shards
    }

    /// The shard that owns a key.
    pub fn owner(&self, key: &(impl ShardKey + ?Sized)) -> Result<&ShardId, RoutingError> {
        Ok(&self.shards[self.position(key)?])
    }

    /// The position of a key's owner in [`shards`](Self::shards).
    pub fn position(&self, key: &(impl ShardKey + ?Sized)) -> Result<usize, RoutingError> {
        let (key, count) = (key.to_key(), self.shards.len());
        match (&self.table, &key) {
            (Table::Rendezvous(table), _) => Ok(table.position(key.stable_hash())),
            (Table::Jump, _) => Ok(hashes::jump(key.stable_hash(), count)),
            (Table::Modulo, Key::Int(value)) => Ok(value.rem_euclid(count as i128) as usize),
            (Table::Modulo, _) => Err(RoutingError::wrong_type("modulo", "integer", &key)),
        }
    }
}

fn check_ids(shards: &[ShardId]) -> Result<(), ConfigError> {
    if shards.is_empty() {
        return Err(ConfigError::new("there are no shards; add at least one"));
    }
    let mut seen = HashSet::new();
    for id in shards {
        let text = id.as_str();
        let problem = if text.trim().is_empty() {
            "is blank; give every shard a name"
        } else if text.contains(char::is_control) {
            "holds a control character; remove it"
        } else if !seen.insert(id) {
            "is given twice; give every shard its own name"
        } else {
            continue;
        };
        return Err(ConfigError::new(format!("shard id {id:?} {problem}")));
    }
    Ok(())
}
