//! Redis Cluster's slots.

use std::ops::RangeInclusive;

use crc16::{State, XMODEM};

use super::{RoutingError, positions::Positions};
use crate::{ConfigError, Key, ShardId};

const SLOTS: usize = 16_384;

/// The position of each slot's shard.
#[derive(Debug, Clone)]
pub(super) struct Slots(pub(super) Box<[usize]>);

impl Slots {
    pub(super) fn new(
        given: &[(ShardId, RangeInclusive<u16>)],
        positions: &Positions<'_>,
    ) -> Result<Self, ConfigError> {
        let mut owners = vec![None; SLOTS];
        for (shard, range) in given {
            let position = positions.of(shard)?;
            let (first, last) = (usize::from(*range.start()), usize::from(*range.end()));
            if first > last || last >= SLOTS {
                return Err(ConfigError::new(format!(
                    "shard {shard:?} has slots {first}-{last}; slots run upward, from 0 to 16383"
                )));
            }
            for (slot, owner) in (first..).zip(&mut owners[first..=last]) {
                if let Some((_, other)) = owner.replace((position, shard)) {
                    return Err(ConfigError::new(format!(
                        "slot {slot} is given to both {other:?} and {shard:?}; give it to one"
                    )));
                }
            }
        }
        if let Some(first) = owners.iter().position(Option::is_none) {
            let last = first
                + owners[first + 1..]
                    .iter()
                    .take_while(|o| o.is_none())
                    .count();
            return Err(ConfigError::new(format!(
                "slots {first}-{last} have no shard; give out every slot from 0 to 16383"
            )));
        }
        Ok(Self(owners.into_iter().flatten().map(|o| o.0).collect()))
    }

    pub(super) fn position(&self, key: &Key<'_>) -> Result<usize, RoutingError> {
        let slot = match key {
            Key::Int(value) => slot(value.to_string().as_bytes()),
            Key::Text(text) => slot(text.as_bytes()),
            Key::Bytes(bytes) => slot(bytes),
            // Clients write a UUID as text or as bytes, and the two have different slots.
            _ => {
                let takes = "text, bytes and integer";
                return Err(RoutingError::wrong_type("redis-slots", takes, key));
            }
        };
        Ok(self.0[slot])
    }
}

fn slot(key: &[u8]) -> usize {
    usize::from(State::<XMODEM>::calculate(tag(key).unwrap_or(key))) % SLOTS
}

/// What lies between the first `{` and the first `}` after it, if anything does.
fn tag(key: &[u8]) -> Option<&[u8]> {
    let rest = &key[key.iter().position(|byte| *byte == b'{')? + 1..];
    let length = rest.iter().position(|byte| *byte == b'}')?;
    (length > 0).then(|| &rest[..length])
}
