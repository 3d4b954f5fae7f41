//! The names of shards and nodes.

use std::{borrow::Borrow, fmt, sync::Arc};

use serde::{Serialize, Serializer};

/// The name of a shard. It is cheap to clone, and ordered as its text is.
///
/// Under [`Routing::rendezvous`](crate::Routing::rendezvous) the id decides which keys the shard
/// owns, so renaming a shard moves keys.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ShardId(Arc<str>);

impl ShardId {
    /// An id with this text.
    pub fn new(id: impl AsRef<str>) -> Self {
        Self(id.as_ref().into())
    }

    pub(crate) fn shared(&self) -> Arc<str> {
        self.0.clone()
    }

    /// The id as text.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl From<&str> for ShardId {
    fn from(id: &str) -> Self {
        Self::new(id)
    }
}

impl From<&&str> for ShardId {
    fn from(id: &&str) -> Self {
        Self::new(id)
    }
}

impl From<String> for ShardId {
    fn from(id: String) -> Self {
        Self::new(id)
    }
}

impl From<&String> for ShardId {
    fn from(id: &String) -> Self {
        Self::new(id)
    }
}

impl From<&ShardId> for ShardId {
    fn from(id: &ShardId) -> Self {
        id.clone()
    }
}

impl AsRef<str> for ShardId {
    fn as_ref(&self) -> &str {
        &self.0
    }
}

impl Borrow<str> for ShardId {
    fn borrow(&self) -> &str {
        &self.0
    }
}

impl PartialEq<str> for ShardId {
    fn eq(&self, other: &str) -> bool {
        self.as_str() == other
    }
}

impl PartialEq<&str> for ShardId {
    fn eq(&self, other: &&str) -> bool {
        self.as_str() == *other
    }
}

impl fmt::Display for ShardId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

impl fmt::Debug for ShardId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self.as_str(), f)
    }
}

impl Serialize for ShardId {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&self.0)
    }
}

/// The name of one server of a shard: `b` for the node that shard `b` was declared with, and
/// `b/1`, `b/2` for its replicas.
///
/// A node keeps its name while it is in the cluster, so the name says nothing of its present role.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NodeId {
    shard: ShardId,
    number: u32,
}

impl NodeId {
    /// Node `number` of a shard: 0 for its declared primary, 1 for its first replica.
    pub fn new(shard: impl Into<ShardId>, number: u32) -> Self {
        Self {
            shard: shard.into(),
            number,
        }
    }

    /// The shard that the node belongs to.
    pub fn shard(&self) -> &ShardId {
        &self.shard
    }

    /// 0 for the shard's declared primary, 1 for its first replica.
    pub fn number(&self) -> u32 {
        self.number
    }
}

/// A shard's id alone names its node 0.
impl<T: Into<ShardId>> From<T> for NodeId {
    fn from(shard: T) -> Self {
        Self::new(shard, 0)
    }
}

impl From<&NodeId> for NodeId {
    fn from(id: &NodeId) -> Self {
        id.clone()
    }
}

impl fmt::Display for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.number {
            0 => f.pad(self.shard.as_str()),
            number => f.pad(&format!("{}/{number}", self.shard)),
        }
    }
}

impl fmt::Debug for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(&self.to_string(), f)
    }
}

impl Serialize for NodeId {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}
