//! One loader's traffic to one shard: the loads that wait, and the batches that they go in.

use std::{
    hash::Hash,
    mem,
    panic::AssertUnwindSafe,
    pin::{Pin, pin},
    sync::{Arc, Weak},
};

use futures::{
    FutureExt,
    future::{Either, select},
};
use parking_lot::Mutex;
use shardis_core::{Backend, Fault, telemetry::Incident, time::after};
use tokio::{
    runtime::Handle,
    sync::oneshot,
    task::coop::consume_budget,
    time::{Instant, sleep_until},
};
use tracing::Span;

use super::{
    lane::{Arrival, Departure, Ending, Lane, Manner, Moment, Turn},
    lookup::{Lookup, Rows},
};
use crate::{
    GapReason,
    exec::{Call, Engine, Miss, Stop},
    topology::Snapshot,
};

/// A load spends no more than this part of its timeout behind another query.
const SHARE_OF_TIMEOUT: u32 = 8;

/// What rows and their keys must be.
pub(super) trait Row: Clone + Send + 'static {}
impl<T: Clone + Send + 'static> Row for T {}
pub(super) trait RowKey: Row + Hash + Eq + Sync {}
impl<T: Row + Hash + Eq + Sync> RowKey for T {}

type Answer<V> = Result<Rows<V>, Miss>;

fn ending<T>(answer: &Result<T, Miss>) -> Ending {
    match answer.as_ref().map_err(|miss| &miss.reason) {
        Ok(_) => Ending::Answered,
        Err(GapReason::Overloaded { .. }) => Ending::Refused,
        Err(_) => Ending::Other,
    }
}

/// Whoever waits for a key's rows.
struct Caller<V> {
    answer: oneshot::Sender<Answer<V>>,
    deadline: Instant,
    span: Span,
}

pub(super) struct Station<B: Backend, K, V> {
    engine: Arc<Engine<B>>,
    lookup: Arc<Lookup<B, K, V>>,
    /// Each of its callers holds this one, and so keeps it.
    snapshot: Weak<Snapshot<B>>,
    position: usize,
    lane: Mutex<Lane<(K, Caller<V>)>>,
}

impl<B: Backend, K: RowKey, V: Row> Station<B, K, V> {
    pub(super) fn new(call: &Call<B>, lookup: &Arc<Lookup<B, K, V>>, position: usize) -> Self {
        Self {
            engine: call.engine.clone(),
            lookup: lookup.clone(),
            snapshot: Arc::downgrade(&call.snapshot),
            position,
            lane: Mutex::new(Lane::new()),
        }
    }

    pub(super) async fn load(self: Arc<Self>, call: &Call<B>, manner: Manner, key: K) -> Answer<V> {
        let mut answer = match self.enter(call, manner, key)? {
            // On the caller's own task, which spares it the way to another and back.
            Either::Left((mut hold, key)) => {
                let shard = &call.snapshot.shards[self.position];
                let answer = Box::pin(self.lookup.one(call, shard, key)).await;
                self.send(hold.release(ending(&answer)));
                return answer;
            }
            Either::Right(answer) => answer,
        };
        match call.bound(Pin::new(&mut answer)).await {
            Ok(Ok(Err(Miss {
                reason: GapReason::TimedOut { .. },
                ..
            })))
            | Err(Stop::Deadline | Stop::Stall) => Err(call.timed_out().into()),
            Ok(Ok(answer)) => answer,
            Ok(Err(_)) | Err(Stop::Shutdown) => Err(GapReason::Cancelled.into()),
        }
    }

    /// Lets a load go alone, or gives the wait for its batch.
    #[expect(clippy::type_complexity)]
    fn enter(
        self: &Arc<Self>,
        call: &Call<B>,
        manner: Manner,
        key: K,
    ) -> Result<Either<(Hold<B, K, V>, K), oneshot::Receiver<Answer<V>>>, GapReason> {
        let (limits, now) = (call.snapshot.limits, call.started);
        let most = limits.in_flight.saturating_add(limits.queued);
        let shard = &call.snapshot.shards[self.position];
        let has_room = shard.nodes.iter().all(|node| node.gate.has_room());
        let moment = Moment { now, has_room };
        let mut lane = self.lane.lock();
        if lane.held >= most {
            drop(lane);
            let incident = Incident::Error(Fault::Overloaded.as_str());
            self.engine.count(&shard.id, incident);
            let cause = format!("{most} loads are in flight or waiting");
            return Err(GapReason::Overloaded { cause });
        }
        let line = match lane.arrive(&manner, moment) {
            Arrival::Alone(turn) => return Ok(Either::Left((self.hold(1, Some(turn)), key))),
            Arrival::Behind(line) => line,
        };
        let (answer, awaited) = oneshot::channel();
        let caller = Caller {
            answer,
            deadline: call.deadline,
            span: call.span.clone(),
        };
        let longest = call.options.timeout / SHARE_OF_TIMEOUT;
        let latest = after(now, longest.min(limits.queue_timeout));
        let joined = lane.join(line, (key, caller), moment, latest);
        drop(lane);
        match joined {
            Ok(departure) => self.send(Some(departure)),
            Err(Some(alarm)) => drop(tokio::spawn(Self::watch(Arc::downgrade(self), alarm))),
            Err(None) => {}
        }
        Ok(Either::Right(awaited))
    }

    /// Sends the loads that wait for a query that is stuck, or whose caller is not being polled.
    async fn watch(station: Weak<Self>, alarm: Instant) {
        let mut next = Some(alarm);
        while let Some(alarm) = next {
            sleep_until(alarm).await;
            let Some(station) = station.upgrade() else {
                return;
            };
            let departures;
            (departures, next) = station.lane.lock().overdue(alarm, Instant::now());
            departures.into_iter().for_each(|it| station.send(Some(it)));
        }
    }

    fn hold(self: &Arc<Self>, loads: usize, turn: Option<Turn>) -> Hold<B, K, V> {
        Hold {
            station: self.clone(),
            loads,
            turn,
        }
    }

    fn batch(self: &Arc<Self>, departure: Departure<(K, Caller<V>)>) -> Batch<B, K, V> {
        let hold = self.hold(departure.loads.len(), Some(departure.turn));
        Batch::new(hold, departure.manner, departure.loads)
    }

    fn send(self: &Arc<Self>, departure: Option<Departure<(K, Caller<V>)>>) {
        if let Some(departure) = departure {
            self.batch(departure).spawn();
        }
    }
}

/// What a query has of its lane: room for its loads, and perhaps others that wait for it.
struct Hold<B: Backend, K: RowKey, V: Row> {
    station: Arc<Station<B, K, V>>,
    loads: usize,
    turn: Option<Turn>,
}

impl<B: Backend, K: RowKey, V: Row> Hold<B, K, V> {
    #[must_use]
    fn release(&mut self, ending: Ending) -> Option<Departure<(K, Caller<V>)>> {
        let now = Instant::now();
        let mut lane = self.station.lane.lock();
        lane.held -= mem::take(&mut self.loads);
        lane.end(self.turn.take()?, ending, now)
    }
}

impl<B: Backend, K: RowKey, V: Row> Drop for Hold<B, K, V> {
    fn drop(&mut self) {
        if self.loads == 0 {
            return;
        }
        // With no runtime to send them from, those that wait are left to the alarm.
        self.turn.take_if(|_| Handle::try_current().is_err());
        let departure = self.release(Ending::Other);
        self.station.send(departure);
    }
}

struct Batch<B: Backend, K: RowKey, V: Row> {
    hold: Hold<B, K, V>,
    manner: Manner,
    keys: Vec<K>,
    callers: Vec<Caller<V>>,
}

impl<B: Backend, K: RowKey, V: Row> Batch<B, K, V> {
    fn new(hold: Hold<B, K, V>, manner: Manner, mut loads: Vec<(K, Caller<V>)>) -> Self {
        loads.retain(|(_, caller)| !caller.answer.is_closed());
        let (keys, callers) = loads.into_iter().unzip();
        Self {
            hold,
            manner,
            keys,
            callers,
        }
    }

    fn spawn(self) {
        tokio::spawn(Box::pin(self.serve()));
    }

    /// Goes on with the batches that gather behind it.
    async fn serve(mut self) {
        loop {
            let answers = self.ask().await;
            // Before any caller is woken, so that its next load finds the lane as it is.
            let next = self
                .hold
                .release(answers.as_ref().map_or(Ending::Other, ending));
            let next = next.map(|next| self.hold.station.batch(next));
            match answers {
                Some(Ok(rows)) => {
                    for (caller, rows) in self.callers.into_iter().zip(rows) {
                        let _ = caller.answer.send(Ok(rows));
                    }
                }
                Some(Err(miss)) => self.fail(&miss),
                None => {}
            }
            let Some(next) = next else { return };
            self = next;
            consume_budget().await;
        }
    }

    /// Gives nothing if every caller has gone.
    async fn ask(&mut self) -> Option<Result<Vec<Rows<V>>, Miss>> {
        let (station, callers) = (&self.hold.station, &mut self.callers);
        let deadline = callers.iter().map(|caller| caller.deadline).max()?;
        let (snapshot, options) = (station.snapshot.upgrade()?, self.manner.options);
        let call = Call::for_batch(&station.engine, snapshot, options, deadline, callers.len());
        for caller in &mut *callers {
            let span = mem::replace(&mut caller.span, Span::none());
            call.span.follows_from(&span);
        }
        let shard = &call.snapshot.shards[station.position];
        let asking = station.lookup.many(&call, shard, &self.keys);
        let asking = pin!(AssertUnwindSafe(asking).catch_unwind());
        let abandoned = pin!(async {
            for caller in callers {
                caller.answer.closed().await;
            }
        });
        let answers = match select(asking, abandoned).await {
            Either::Left((answers, _)) => answers,
            // It has timed out too, which the node's health must hear of.
            Either::Right((_, asking)) if Instant::now() >= deadline => asking.await,
            Either::Right(_) => return None,
        };
        let (fault, cause) = (Fault::Query, "one of the loader's closures panicked");
        let panicked = |_| {
            let cause = cause.into();
            Err(GapReason::Failed { fault, cause }.into())
        };
        Some(answers.unwrap_or_else(panicked))
    }

    /// A query's own error may be due to one key, which is found by halving.
    fn fail(self, miss: &Miss) {
        let is_mixed = || self.keys.windows(2).any(|pair| pair[0] != pair[1]);
        if miss.fault() != Some(Fault::Query) || !is_mixed() {
            for caller in self.callers {
                let _ = caller.answer.send(Err(miss.clone()));
            }
            return;
        }
        let station = &self.hold.station;
        let mut first = Vec::from_iter(self.keys.into_iter().zip(self.callers));
        station.lane.lock().held += first.len();
        let second = first.split_off(first.len() / 2);
        for half in [first, second] {
            Self::new(station.hold(half.len(), None), self.manner, half).spawn();
        }
    }
}
