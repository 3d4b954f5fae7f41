//! A shard's events between their reading and their acknowledgement. It reads no clock.

use std::{collections::VecDeque, time::Duration};

use tokio::time::Instant;

use crate::{FeedOptions, notice::Resync, position::Place};

/// With more than this waiting for the consumer, no further batch is asked for.
const MOST_BYTES: usize = 16 << 20;

/// An event that has not been decoded.
#[derive(Debug)]
pub(crate) enum Item {
    Change(Vec<u8>),
    Scanned(Vec<u8>),
    Resync(Resync),
    RescanDone,
}

impl Item {
    fn size(&self) -> usize {
        match self {
            Self::Change(bytes) | Self::Scanned(bytes) => bytes.len(),
            Self::Resync(_) | Self::RescanDone => 0,
        }
    }
}

/// Names an event that has been handed out. Numbers are never used twice, so one from before a
/// rewind or a change of owner finds nothing.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Receipt(u64);

/// What is kept of an event until it, and every one before it, has been acknowledged.
pub(crate) struct Slot {
    /// Where the shard can then be resumed. Nowhere, in the middle of a rescan.
    position: Option<Place>,
    read_at: Instant,
    /// How old it was then.
    age: Duration,
    acknowledged: bool,
}

impl Slot {
    pub(crate) fn new(position: Option<Place>, read_at: Instant, age: Duration) -> Self {
        Self {
            position,
            read_at,
            age,
            acknowledged: false,
        }
    }
}

#[derive(Default)]
pub(crate) struct Ledger {
    /// From the oldest unacknowledged event on.
    slots: VecDeque<Slot>,
    /// The number of the first slot.
    first: u64,
    /// The events of the last slots, which have not been handed out.
    waiting: VecDeque<Item>,
    waiting_bytes: usize,
    /// How many events the consumer holds.
    out: usize,
    /// No unacknowledged event comes before this.
    committed: Option<Place>,
    /// `first` as it was at the last checkpoint.
    saved: u64,
    /// The consumer has dropped an event, and gets no more until a rewind.
    abandoned: bool,
    /// It has dropped one, and the position has not moved since the rewind.
    stuck: bool,
    /// The number of the first event after a gap and its rescan.
    whole_from: u64,
}

impl Ledger {
    /// Forgets every event, and starts again from `position`.
    pub(crate) fn restart(&mut self, position: Option<Place>) {
        let first = self.end();
        *self = Self {
            first,
            saved: first,
            committed: position,
            ..Self::default()
        };
    }

    /// If an event was dropped, goes back to the last position that is safe, and gives it.
    pub(crate) fn rewind(&mut self) -> Option<Place> {
        let position = self.committed.clone().filter(|_| self.abandoned)?;
        let stale = self.is_stale();
        self.restart(Some(position.clone()));
        self.stuck = true;
        if stale {
            self.open_gap();
        }
        Some(position)
    }

    /// Whether the consumer has dropped an event again, and got no further than the last time.
    pub(crate) fn is_dropped_again(&self) -> bool {
        self.abandoned && self.stuck
    }

    /// Whether it has yet to get past an event that it dropped.
    pub(crate) fn is_stuck(&self) -> bool {
        self.abandoned || self.stuck
    }

    pub(crate) fn push(&mut self, item: Item, slot: Slot) {
        self.waiting_bytes += item.size();
        self.waiting.push_back(item);
        self.slots.push_back(slot);
    }

    /// Notes that nothing of interest lies between the last event and `position`.
    pub(crate) fn mark(&mut self, position: Place) {
        match self.slots.back_mut() {
            Some(last) => last.position = Some(position),
            None => self.commit(position),
        }
    }

    pub(crate) fn take(&mut self) -> Option<(Item, Receipt)> {
        if self.abandoned {
            return None;
        }
        let receipt = Receipt(self.end() - self.waiting.len() as u64);
        let item = self.waiting.pop_front()?;
        self.waiting_bytes -= item.size();
        self.out += 1;
        Some((item, receipt))
    }

    pub(crate) fn settle(&mut self, Receipt(number): Receipt, acknowledged: bool) {
        let place = number.checked_sub(self.first);
        let Some(slot) = place.and_then(|place| self.slots.get_mut(place as usize)) else {
            return;
        };
        slot.acknowledged = acknowledged;
        self.abandoned |= !acknowledged;
        self.out -= 1;
        while let Some(slot) = self.slots.pop_front_if(|slot| slot.acknowledged) {
            self.first += 1;
            if let Some(position) = slot.position {
                self.commit(position);
            }
        }
    }

    fn commit(&mut self, place: Place) {
        let is_same = |old: &Place| old.position == place.position;
        self.stuck = self.stuck && self.committed.as_ref().is_some_and(is_same);
        self.committed = Some(place);
    }

    /// Makes the shard stale.
    pub(crate) fn open_gap(&mut self) {
        self.whole_from = u64::MAX;
    }

    /// It stays so until all that has been pushed is acknowledged.
    pub(crate) fn close_gap(&mut self) {
        self.whole_from = self.end();
    }

    /// The position to save, and what to tell [`saved`](Self::saved) afterwards.
    pub(crate) fn checkpoint(&self) -> Option<(Place, u64)> {
        Some((self.committed.clone()?, self.first))
    }

    pub(crate) fn saved(&mut self, up_to: u64) {
        self.saved = self.saved.max(up_to);
    }

    pub(crate) fn is_due(&self, options: &FeedOptions) -> bool {
        self.first - self.saved >= options.checkpoint_events as u64
    }

    /// Whether another batch may be read.
    pub(crate) fn has_room(&self, options: &FeedOptions) -> bool {
        let batch = options.batch();
        self.slots.len() + batch <= options.max_unacknowledged
            && self.waiting.len() <= batch
            && self.waiting_bytes <= MOST_BYTES
    }

    pub(crate) fn has_more(&self) -> bool {
        !self.abandoned && !self.waiting.is_empty()
    }

    pub(crate) fn is_abandoned(&self) -> bool {
        self.abandoned
    }

    pub(crate) fn is_stale(&self) -> bool {
        self.first < self.whole_from
    }

    pub(crate) fn in_hand(&self) -> usize {
        self.out
    }

    /// Whether every event that was handed out has been acknowledged.
    pub(crate) fn is_settled(&self) -> bool {
        self.slots.len() == self.waiting.len()
    }

    pub(crate) fn unacknowledged(&self) -> usize {
        self.slots.len()
    }

    /// The age of the oldest unacknowledged event.
    pub(crate) fn lag(&self, now: Instant) -> Option<Duration> {
        let oldest = self.slots.front()?;
        Some(oldest.age + (now - oldest.read_at))
    }

    /// When that event was read.
    pub(crate) fn waiting_since(&self) -> Option<Instant> {
        self.slots.front().map(|oldest| oldest.read_at)
    }

    fn end(&self) -> u64 {
        self.first + self.slots.len() as u64
    }
}
