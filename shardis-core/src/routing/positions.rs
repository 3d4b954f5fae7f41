//! Checking a list of shard ids, and finding one in it.

use std::collections::HashMap;

use crate::{ConfigError, ShardId};

/// Each shard's place in declared order.
pub(super) struct Positions<'a>(HashMap<&'a ShardId, usize>);

impl<'a> Positions<'a> {
    pub(super) fn new(shards: &'a [ShardId]) -> Result<Self, ConfigError> {
        if shards.is_empty() {
            return Err(ConfigError::new("there are no shards; add at least one"));
        }
        let mut positions = HashMap::new();
        for (position, id) in shards.iter().enumerate() {
            let text = id.as_str();
            let problem = if text.trim().is_empty() {
                "is blank; give every shard a name"
            } else if text.contains(char::is_control) {
                "holds a control character; remove it"
            } else if positions.insert(id, position).is_some() {
                "is given twice; give every shard its own name"
            } else {
                continue;
            };
            return Err(ConfigError::new(format!("shard id {id:?} {problem}")));
        }
        Ok(Self(positions))
    }

    pub(super) fn of(&self, shard: &ShardId) -> Result<usize, ConfigError> {
        self.0.get(shard).copied().ok_or_else(|| {
            ConfigError::new(format!(
                "the routing names shard {shard:?}, but there is no such shard"
            ))
        })
    }
}
