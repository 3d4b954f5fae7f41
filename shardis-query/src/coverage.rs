//! Which shards an answer comes from.

use std::{collections::HashSet, fmt, time::Duration};

use serde::{Serialize, Serializer, ser::SerializeStruct};
use shardis_core::{
    Key, NodeId, ShardId, ShardKey,
    time::{Human, in_millis},
};

use crate::{Gap, GapReason};

/// How many gaps a message spells out. The rest are counted.
const GAPS_SHOWN: usize = 16;

/// Every shard that a query targeted, exactly once: among the replies, or among the missing.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Coverage {
    pub(crate) replies: Vec<Reply>,
    pub(crate) gaps: Vec<Gap>,
}

impl Coverage {
    /// How many shards were targeted.
    pub fn total(&self) -> usize {
        self.replies.len() + self.gaps.len()
    }

    /// How many of them answered.
    pub fn answered(&self) -> usize {
        self.replies.len()
    }

    /// Whether all of them answered.
    pub fn is_complete(&self) -> bool {
        self.gaps.is_empty()
    }

    /// The shards that answered, in declared order.
    pub fn replies(&self) -> &[Reply] {
        &self.replies
    }

    /// The shards that did not, in declared order.
    pub fn missing(&self) -> &[Gap] {
        &self.gaps
    }

    /// Why this shard is missing, if it is.
    pub fn gap(&self, shard: impl AsRef<str>) -> Option<&Gap> {
        self.gaps.iter().find(|gap| gap.shard() == shard.as_ref())
    }

    /// In a query by [`keys`](crate::Cluster::keys), those whose shard is missing. Any other key
    /// that has no row was looked for, and not found.
    pub fn missing_keys(&self) -> impl Iterator<Item = &Key<'static>> {
        self.gaps.iter().flat_map(Gap::keys)
    }

    /// Those of `keys` that are among the [`missing_keys`](Self::missing_keys), in your own type, and
    /// safe to send again: it leaves out keys whose write is of unknown outcome.
    pub fn unserved<K: ShardKey>(&self, keys: impl IntoIterator<Item = K>) -> Vec<K> {
        let certain = |gap: &&Gap| !matches!(gap.reason(), GapReason::OutcomeUnknown { .. });
        let missing: HashSet<_> = self
            .gaps
            .iter()
            .filter(certain)
            .flat_map(Gap::keys)
            .collect();
        let is_missing = |key: &K| missing.contains(&key.to_key().into_owned());
        keys.into_iter().filter(is_missing).collect()
    }

    /// The gaps that have a cause of their own.
    pub(crate) fn causes(&self) -> impl Iterator<Item = &Gap> + Clone {
        let own = |gap: &&Gap| *gap.reason() != GapReason::Cancelled;
        self.gaps.iter().filter(own)
    }
}

/// Lists gaps after a colon; nothing, if there are none.
pub(crate) fn list(mut gaps: impl Iterator<Item = impl ToString>) -> String {
    let mut text = String::new();
    for gap in gaps.by_ref().take(GAPS_SHOWN) {
        text += if text.is_empty() { ": " } else { "; " };
        text += &gap.to_string();
    }
    match gaps.count() {
        0 => text,
        more => format!("{text}; and {more} more"),
    }
}

impl fmt::Display for Coverage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (answered, total, gaps) = (self.answered(), self.total(), list(self.gaps.iter()));
        write!(f, "{answered} of {total} shards answered{gaps}")
    }
}

impl Serialize for Coverage {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut out = serializer.serialize_struct("Coverage", 5)?;
        out.serialize_field("complete", &self.is_complete())?;
        out.serialize_field("total", &self.total())?;
        out.serialize_field("answered", &self.answered())?;
        out.serialize_field("replies", &self.replies)?;
        out.serialize_field("missing", &self.gaps)?;
        out.end()
    }
}

/// A shard that answered.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Reply {
    pub(crate) node: NodeId,
    pub(crate) elapsed: Duration,
    pub(crate) needed: bool,
}

impl Reply {
    /// The shard.
    pub fn shard(&self) -> &ShardId {
        self.node.shard()
    }

    /// Which of its nodes answered.
    pub fn node(&self) -> &NodeId {
        &self.node
    }

    /// The time from the start of the query to this shard's answer.
    pub fn elapsed(&self) -> Duration {
        self.elapsed
    }

    /// False for a shard that had given nothing when a stream reached its limit. The answer is
    /// complete without it, but its node may never have been asked, and may be down.
    pub fn was_needed(&self) -> bool {
        self.needed
    }
}

impl fmt::Display for Reply {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if !self.needed {
            return write!(f, "{} was not needed", self.shard());
        }
        write!(f, "{} answered in {}", self.node, Human(self.elapsed))
    }
}

impl Serialize for Reply {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut out = serializer.serialize_struct("Reply", 4)?;
        out.serialize_field("shard", self.shard())?;
        out.serialize_field("node", &self.node)?;
        out.serialize_field("elapsed_ms", &in_millis(&self.elapsed))?;
        out.serialize_field("needed", &self.needed)?;
        out.end()
    }
}
