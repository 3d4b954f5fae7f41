//! One shard of a feed: what its reader, its lease and the consumer share.

mod ledger;

use std::{pin::pin, sync::Arc, time::Duration};

use ledger::Ledger;
pub(crate) use ledger::{Item, Receipt, Slot};
use parking_lot::Mutex;
use shardis_core::ShardId;
use tokio::{
    sync::{Notify, mpsc::UnboundedSender},
    time::Instant,
};

use crate::{
    FeedError, FeedOptions,
    health::{StreamHealth, StreamReason, Vitals},
};

/// To the consumer: a lane that has something for it, or none when the feed has ended. A lane is in
/// it at most once, which bounds it, and goes to its back after each event, which makes it fair.
pub(crate) type Queue = UnboundedSender<Option<Arc<Lane>>>;

pub(crate) struct Lane {
    pub(crate) shard: ShardId,
    /// Told when the cluster sees the shard recover.
    pub(crate) recovered: Notify,
    options: Arc<FeedOptions>,
    state: Mutex<State>,
    changed: Notify,
    queue: Queue,
}

#[derive(Default)]
pub(crate) struct State {
    pub(crate) ledger: Ledger,
    pub(crate) vitals: Vitals,
    /// After this another instance may have the shard, so nothing is read or handed out.
    pub(crate) leased_until: Option<Instant>,
    /// The shard is being given up, and hands out no more events.
    pub(crate) closing: bool,
    /// For the consumer. A later one replaces one that it has not taken.
    pub(crate) error: Option<FeedError>,
    /// When the feed was told to stop, if this instance was then answerable for the shard; and the
    /// lag at that time.
    left: Option<(Instant, Duration)>,
    last_acknowledged: Option<Instant>,
    queued: bool,
}

impl State {
    pub(crate) fn is_leased(&self) -> bool {
        self.leased_until.is_some_and(|end| Instant::now() < end)
    }

    /// Only the ledger sees the consumer get past an event that it had dropped.
    fn note_progress(&mut self) {
        if self.vitals.is_stuck() && !self.ledger.is_stuck() {
            self.vitals.got_past(Instant::now());
        }
    }

    /// What keeps a stream that has no fault of its own from delivering.
    fn hindrance(&self, now: Instant, options: &FeedOptions) -> Option<StreamReason> {
        if self.leased_until.is_some_and(|end| end <= now) {
            return Some(StreamReason::Paused);
        }
        let since = self.ledger.waiting_since()?;
        let since = self.last_acknowledged.map_or(since, |last| last.max(since));
        (now - since > options.stall_limit()).then_some(StreamReason::Stalled)
    }

    fn has_more(&self) -> bool {
        self.error.is_some() || !self.closing && self.ledger.has_more()
    }

    /// All that a task can be waiting for and the consumer can change.
    fn signals(&self, options: &FeedOptions) -> [bool; 4] {
        let ledger = &self.ledger;
        [
            ledger.has_room(options),
            ledger.is_due(options),
            ledger.is_abandoned(),
            self.closing && ledger.in_hand() == 0,
        ]
    }
}

impl Lane {
    pub(crate) fn new(shard: ShardId, options: Arc<FeedOptions>, queue: Queue) -> Arc<Self> {
        Arc::new(Self {
            shard,
            recovered: Notify::new(),
            options,
            state: Mutex::default(),
            changed: Notify::new(),
            queue,
        })
    }

    pub(crate) fn read<R>(&self, read: impl FnOnce(&State) -> R) -> R {
        read(&self.state.lock())
    }

    /// Changes the state, and tells whoever waits for it.
    pub(crate) fn update<R>(self: &Arc<Self>, change: impl FnOnce(&mut State) -> R) -> R {
        let mut state = self.state.lock();
        let result = change(&mut state);
        state.note_progress();
        self.offer(&mut state);
        drop(state);
        self.changed.notify_waiters();
        result
    }

    pub(crate) async fn until(&self, condition: impl Fn(&State) -> bool) {
        loop {
            let changed = pin!(self.changed.notified());
            if self.read(&condition) {
                return;
            }
            changed.await;
        }
    }

    /// The next thing for the consumer, who has just found this lane in its queue.
    pub(crate) fn take(self: &Arc<Self>) -> Option<Result<(Item, Receipt), FeedError>> {
        self.for_consumer(|state| {
            state.queued = false;
            let taken = match state.error.take() {
                Some(error) => Err(error),
                // A renewal of the lease queues the lane again.
                None if state.closing || !state.is_leased() => return None,
                None => Ok(state.ledger.take()?),
            };
            self.offer(state);
            Some(taken)
        })
    }

    pub(crate) fn settle(&self, receipt: Receipt, acknowledged: bool) {
        self.for_consumer(|state| {
            state.ledger.settle(receipt, acknowledged);
            if acknowledged {
                state.last_acknowledged = Some(Instant::now());
                state.note_progress();
            }
        });
    }

    /// Notes that the feed is stopping. The lag of a shard that it was reading grows from here on.
    pub(crate) fn leave(&self) {
        let health = self.health();
        if health.status().is_some() {
            self.state.lock().left = Some((Instant::now(), health.lag));
        }
    }

    pub(crate) fn health(&self) -> StreamHealth {
        let (state, now) = (self.state.lock(), Instant::now());
        let ledger = &state.ledger;
        let mut health = state.vitals.report(&self.shard, now, &self.options);
        let lag = match (state.left, ledger.lag(now)) {
            (Some((at, lag)), _) => lag + (now - at),
            // A notice or a scanned document is new each time that it comes again.
            (None, Some(lag)) if state.vitals.is_stuck() => lag.max(state.vitals.outage_age(now)),
            (None, lag) => lag.unwrap_or(health.lag),
        };
        health.set_lag(lag, &self.options);
        if let Some(reason) = state.hindrance(now, &self.options) {
            health.hinder(reason);
        }
        health.stale = ledger.is_stale();
        health.unacknowledged = ledger.unacknowledged();
        health
    }

    /// As `update`, but wakes the tasks only if it must: this runs twice for every event.
    fn for_consumer<R>(&self, change: impl FnOnce(&mut State) -> R) -> R {
        let mut state = self.state.lock();
        let before = state.signals(&self.options);
        let result = change(&mut state);
        let changed = state.signals(&self.options) != before;
        drop(state);
        if changed {
            self.changed.notify_waiters();
        }
        result
    }

    fn offer(self: &Arc<Self>, state: &mut State) {
        if !state.queued && state.has_more() {
            state.queued = true;
            // An error only says that the consumer is gone.
            let _ = self.queue.send(Some(self.clone()));
        }
    }
}
