//! Ordered key ranges, with no hole and no overlap.

use super::{KeyRange, RoutingError, positions::Positions};
use crate::{ConfigError, Key, ShardId};

#[derive(Debug, Clone)]
pub(super) struct Ranges {
    /// In order, each with the position of its shard.
    pub(super) ranges: Vec<(KeyRange, usize)>,
    /// The type of the bounds, if there are any.
    key_type: Option<&'static str>,
}

impl Ranges {
    pub(super) fn new(
        given: &[(ShardId, KeyRange)],
        positions: &Positions<'_>,
    ) -> Result<Self, ConfigError> {
        let bounds = given.iter().flat_map(|(_, r)| [r.start(), r.end()]);
        let mut types = bounds.flatten().map(Key::type_name);
        let key_type = types.next();
        if let (Some(first), Some(other)) = (key_type, types.find(|t| Some(*t) != key_type)) {
            return Err(ConfigError::new(format!(
                "the ranges mix {first} and {other} keys; use one type"
            )));
        }
        let mut sorted: Vec<_> = given.iter().collect();
        sorted.sort_by_key(|(_, range)| range.start());
        check(&sorted).map_err(ConfigError::new)?;
        let place = |(shard, range): &(_, KeyRange)| Ok((range.clone(), positions.of(shard)?));
        Ok(Self {
            ranges: sorted.into_iter().map(place).collect::<Result<_, _>>()?,
            key_type,
        })
    }

    pub(super) fn position(&self, key: &Key<'_>) -> Result<usize, RoutingError> {
        if let Some(takes) = self.key_type.filter(|takes| *takes != key.type_name()) {
            return Err(RoutingError::wrong_type("this ranges", takes, key));
        }
        let begun = |(range, _): &(KeyRange, _)| range.start() <= Some(key);
        match self.ranges[..self.ranges.partition_point(begun)].last() {
            Some((range, position)) if range.end().is_none_or(|end| key < end) => Ok(*position),
            _ => Err(RoutingError::new(
                "the key lies outside every shard's range",
            )),
        }
    }
}

fn check(sorted: &[&(ShardId, KeyRange)]) -> Result<(), String> {
    if sorted.is_empty() {
        return Err("ranges routing has no ranges; give the shards some".into());
    }
    if let Some((shard, range)) = sorted.iter().find(|(_, range)| range.is_empty()) {
        return Err(format!(
            "shard {shard:?} has an empty range ({range}); a range must run upward"
        ));
    }
    for ((lower, below), (upper, above)) in sorted.iter().zip(&sorted[1..]) {
        let shared = below.intersection(above);
        if !shared.is_empty() {
            return Err(format!(
                "the ranges of {lower:?} and {upper:?} overlap in {shared}; give each key one shard"
            ));
        }
        if below.end() != above.start() {
            let hole = KeyRange::new(below.end().cloned(), above.start().cloned());
            return Err(format!(
                "there is a hole between the ranges of {lower:?} and {upper:?}: give {hole} a shard"
            ));
        }
    }
    Ok(())
}
