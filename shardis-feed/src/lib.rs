//! One supervised change feed across the MongoDB shards of a cluster. Needs the feature `feed`.
//!
//! Every change comes at least once, and in order within its shard. Nothing is promised of the order
//! across shards.
//!
//! | Word | Meaning |
//! |---|---|
//! | [feed](Feed) | a named subscription to a collection or database, on every shard |
//! | stream | the part of a feed that comes from one shard |
//! | checkpoint | the place in a shard's history before which all has been acknowledged |
//! | instance | one running copy of a feed; those with the same name share the shards |
//! | gap | changes that the feed cannot give, of which a [`Resync`] gives notice |
//!
//! Start with [`Feed`], which has an example.

mod builder;
mod delivery;
mod error;
mod feed;
mod handle;
mod health;
mod lane;
mod notice;
mod options;
mod position;
mod record;
mod run;
mod source;
mod store;
#[cfg(test)]
mod tests;

pub use builder::FeedBuilder;
pub use delivery::{Ack, Delivery, Event};
pub use error::{FeedError, FeedErrorKind};
pub use feed::Feed;
pub use handle::FeedHandle;
pub use health::{FeedHealth, StreamHealth, StreamPhase, StreamReason};
pub use notice::{Resync, ResyncReason, Undecodable};
pub use options::FeedOptions;
pub use position::Start;
pub use source::Source;
#[cfg(feature = "etcd")]
pub use store::EtcdStore;
pub use store::{CheckpointStore, MemoryStore, MongoStore, StoreEntry, StoreError, StoreRevision};
