//! A cluster as a feed sees it, whatever its store.

use std::{
    any::Any,
    sync::{Arc, Weak},
};

use serde::de::DeserializeOwned;
use shardis_core::{HealthEvents, ShardId};
use shardis_query::Cluster;

use super::link::{Link, Tail};

/// A store that a feed can follow. It is sealed, and `Mongo` is the only one.
// The private bound is the seal, and keeps the ways of a source out of the public API.
#[allow(private_bounds)]
pub trait Source: Tail {
    /// One change, where the documents are of type `T`.
    type Change<T>;

    #[doc(hidden)]
    fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<Self::Change<T>, String>;
}

pub(crate) trait Shards: Send + Sync {
    fn ids(&self) -> Vec<ShardId>;

    fn subscribe(&self) -> HealthEvents;

    fn is_token(&self, bytes: &[u8]) -> bool;

    /// A new link to the node that the shard should be read from, if the shard is still there.
    fn connect(&self, shard: &ShardId) -> Option<Connection>;

    /// Whether the shard should still be read from that connection's node.
    fn is_current(&self, shard: &ShardId, connection: &Connection) -> bool;
}

pub(crate) struct Connection {
    pub(crate) link: Box<dyn Link>,
    /// Weak, so that a node that has been replaced can close.
    node: Weak<dyn Any + Send + Sync>,
}

pub(crate) struct Origin<B: Tail> {
    pub(crate) cluster: Cluster<B>,
    pub(crate) watch: Arc<B::Watch>,
    pub(crate) batch: usize,
}

impl<B: Tail> Shards for Origin<B> {
    fn ids(&self) -> Vec<ShardId> {
        self.cluster.shard_ids()
    }

    fn subscribe(&self) -> HealthEvents {
        self.cluster.subscribe()
    }

    fn is_token(&self, bytes: &[u8]) -> bool {
        B::is_token(bytes)
    }

    fn connect(&self, shard: &ShardId) -> Option<Connection> {
        let node = self.cluster.source_of(shard)?;
        Some(Connection {
            link: node.link(&self.watch, self.batch),
            node: Arc::<B>::downgrade(&node),
        })
    }

    fn is_current(&self, shard: &ShardId, connection: &Connection) -> bool {
        let node = self.cluster.source_of(shard);
        node.is_some_and(|node| std::ptr::addr_eq(Arc::as_ptr(&node), connection.node.as_ptr()))
    }
}
