//! The choice of a routing, before it meets a list of shards.

use std::{fmt, ops::RangeInclusive, sync::Arc};

use super::{KeyRange, RoutingError};
use crate::{Key, ShardId, ShardKey};

/// The rule that gives each key its shard.
///
/// Placement is a stored format: a key has the same owner in every process, platform and release.
/// Health never moves a key.
///
/// Give it to a cluster's builder as `.routing(routing)`, or to a [`Placement`](crate::Placement).
///
/// ```
/// # use shardis_core as shardis;
/// use shardis::{Placement, Routing};
///
/// let by_range = Routing::ranges([("old", 0..1000), ("new", 1000..2000)]);
/// let placement = Placement::new(Routing::directory([(7, "new")], by_range), ["old", "new"])?;
/// assert_eq!(placement.owner(&6)?, "old");
/// assert_eq!(placement.owner(&7)?, "new");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug, Clone, Default)]
pub struct Routing {
    pub(super) rule: Rule,
    pub(super) pins: Vec<(Key<'static>, ShardId)>,
}

#[derive(Debug, Clone, Default)]
pub(super) enum Rule {
    #[default]
    Rendezvous,
    Jump,
    Modulo,
    PostgresHash,
    Slots(Vec<(ShardId, RangeInclusive<u16>)>),
    Ranges(Vec<(ShardId, KeyRange)>),
    Custom(Custom),
}

type Router = dyn Fn(&Key<'_>, &[ShardId]) -> Result<usize, RoutingError> + Send + Sync;

#[derive(Clone)]
pub(super) struct Custom(pub(super) Arc<Router>);

impl fmt::Debug for Custom {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("..")
    }
}

impl Routing {
    fn by(rule: Rule) -> Self {
        let pins = Vec::new();
        Self { rule, pins }
    }

    /// Rendezvous hashing, the default. The order of the shards does not matter, and adding or
    /// removing one moves only the keys that it gains or held.
    pub fn rendezvous() -> Self {
        Self::by(Rule::Rendezvous)
    }

    /// Jump consistent hashing, over the shards in declared order. Shards can be renamed freely,
    /// but only added or removed at the end.
    pub fn jump() -> Self {
        Self::by(Rule::Jump)
    }

    /// An integer key's non-negative remainder, over the shards in declared order. Other keys are
    /// an error.
    pub fn modulo() -> Self {
        Self::by(Rule::Modulo)
    }

    /// As Postgres's `PARTITION BY HASH` places an integer, text or UUID column. The modulus is the
    /// number of shards, and a shard's remainder is its declared position.
    pub fn postgres_hash() -> Self {
        Self::by(Rule::PostgresHash)
    }

    /// By Redis Cluster's slot, hash tags included. Every slot from 0 to 16383 needs one shard; a
    /// shard may have several ranges. An integer key stands for its decimal text.
    pub fn redis_slots(
        slots: impl IntoIterator<Item = (impl Into<ShardId>, RangeInclusive<u16>)>,
    ) -> Self {
        let slots = slots.into_iter().map(|(id, slots)| (id.into(), slots));
        Self::by(Rule::Slots(slots.collect()))
    }

    /// By ranges of keys of one type, with no hole or overlap between them. A shard may have
    /// several. A key below the first or past the last is an error.
    pub fn ranges(
        ranges: impl IntoIterator<Item = (impl Into<ShardId>, impl Into<KeyRange>)>,
    ) -> Self {
        let ranges = ranges
            .into_iter()
            .map(|(id, keys)| (id.into(), keys.into()));
        Self::by(Rule::Ranges(ranges.collect()))
    }

    /// Pins keys, such as a large tenant's, to shards. `rest` places all other keys, over all the
    /// shards.
    pub fn directory(
        pins: impl IntoIterator<Item = (impl ShardKey, impl Into<ShardId>)>,
        mut rest: Routing,
    ) -> Self {
        for (key, shard) in pins {
            rest.pins.push((key.to_key().into_owned(), shard.into()));
        }
        rest
    }

    /// By your own function, which gets the shards in declared order and returns the owner's
    /// position among them. It must always give a key the same owner.
    ///
    /// ```
    /// # use shardis_core as shardis;
    /// use shardis::{Key, Placement, Routing, RoutingError};
    ///
    /// let by_region = Routing::custom(|key, shards| {
    ///     let owner = match key {
    ///         Key::Text(text) => shards.iter().position(|id| text.starts_with(id.as_str())),
    ///         _ => None,
    ///     };
    ///     owner.ok_or_else(|| RoutingError::new("the key starts with no region"))
    /// });
    /// assert_eq!(Placement::new(by_region, ["eu", "us"])?.owner("us-1042")?, "us");
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn custom(
        router: impl Fn(&Key<'_>, &[ShardId]) -> Result<usize, RoutingError> + Send + Sync + 'static,
    ) -> Self {
        Self::by(Rule::Custom(Custom(Arc::new(router))))
    }
}
