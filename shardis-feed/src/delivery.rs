//! An event in the consumer's hands.

use std::{fmt, sync::Arc};

use serde::de::DeserializeOwned;
use shardis_core::{ShardId, text};
use shardis_probes::mongo::Mongo;

use crate::{
    lane::{Item, Lane, Receipt},
    notice::{Resync, Undecodable},
    source::Source,
};

/// What has happened on a shard.
#[derive(Debug)]
#[non_exhaustive]
pub enum Event<T, B: Source = Mongo> {
    /// A change. From MongoDB, that is the driver's `ChangeStreamEvent<T>`.
    Change(B::Change<T>),
    /// A change or scanned document that does not fit `T`.
    Undecodable(Undecodable),
    /// A gap: the shard must be read afresh.
    Resync(Resync),
    /// A document that a [rescan](crate::FeedBuilder::rescan) found, shaped as its insert.
    Scanned(B::Change<T>),
    /// The rescan has sent every document. The changes since it began follow.
    RescanDone,
}

/// An event with its shard, to be acknowledged once it has been dealt with.
///
/// If it is dropped unacknowledged, the shard's stream counts a failure, waits, and goes back to
/// the oldest event that has not been acknowledged.
#[must_use = "an event that is not acknowledged comes again"]
pub struct Delivery<T, B: Source = Mongo> {
    event: Event<T, B>,
    ack: Ack,
}

impl<T: DeserializeOwned, B: Source> Delivery<T, B> {
    pub(crate) fn new(item: Item, lane: Arc<Lane>, receipt: Receipt) -> Self {
        // Made first, so that a panic in the user's `Deserialize` gives the event back.
        let ack = Ack {
            lane,
            receipt,
            acknowledged: false,
        };
        let decode = |bytes: Vec<u8>, wrap: fn(B::Change<T>) -> Event<T, B>| match B::decode(&bytes)
        {
            Ok(change) => wrap(change),
            Err(why) => {
                let cause = text::cause(&why);
                Event::Undecodable(Undecodable { bytes, cause })
            }
        };
        let event = match item {
            Item::Change(bytes) => decode(bytes, Event::Change),
            Item::Scanned(bytes) => decode(bytes, Event::Scanned),
            Item::Resync(notice) => Event::Resync(notice),
            Item::RescanDone => Event::RescanDone,
        };
        Self { event, ack }
    }
}

impl<T, B: Source> Delivery<T, B> {
    /// The shard that it happened on.
    pub fn shard(&self) -> &ShardId {
        self.ack.shard()
    }

    /// What happened.
    pub fn event(&self) -> &Event<T, B> {
        &self.event
    }

    /// Says that the event has been dealt with, so that a checkpoint may pass it. Events can be
    /// acknowledged in any order, from any task.
    pub fn ack(self) {
        self.ack.ack();
    }

    /// The event by value, and the means to acknowledge it later.
    pub fn into_parts(self) -> (Event<T, B>, Ack) {
        (self.event, self.ack)
    }
}

impl<T, B: Source> fmt::Debug for Delivery<T, B>
where
    Event<T, B>: fmt::Debug,
{
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Delivery")
            .field("shard", self.shard())
            .field("event", &self.event)
            .finish()
    }
}

/// Acknowledges one event. Dropping it unused is as dropping its [`Delivery`].
#[must_use = "an event that is not acknowledged comes again"]
pub struct Ack {
    lane: Arc<Lane>,
    receipt: Receipt,
    acknowledged: bool,
}

impl Ack {
    /// The event's shard.
    pub fn shard(&self) -> &ShardId {
        &self.lane.shard
    }

    /// As [`Delivery::ack`].
    pub fn ack(mut self) {
        self.acknowledged = true;
    }
}

impl Drop for Ack {
    fn drop(&mut self) {
        self.lane.settle(self.receipt, self.acknowledged);
    }
}

impl fmt::Debug for Ack {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Ack")
            .field("shard", self.shard())
            .finish_non_exhaustive()
    }
}
