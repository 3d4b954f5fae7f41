//! One loader's traffic to one shard: the loads that wait, and the batches that they go in.

use std::{
    hash::Hash,
    mem,
    pin::{Pin, pin},
    sync::{Arc, Weak},
};

use futures::future::{BoxFuture, Either, select};
use parking_lot::Mutex;
use shardis_core::{Backend, Fault, ReadPreference, telemetry::Incident, time::after};
use tokio::{
    runtime::Handle,
    sync::{Semaphore, oneshot},
    time::{Instant, sleep_until},
};
use tracing::Span;

use super::{
    lane::{Arrival, Departure, Ending, Lane, Limits, Manner, Moment, Turn},
    lookup::{Lookup, Rows, guarded},
    search::{self, Search},
};
use crate::{
    GapReason,
    exec::{Call, Engine, Miss, Stop},
    topology::{Shard, Snapshot},
};

/// While there is room, a load spends no more than this part of its timeout behind another query.
const SHARE_OF_TIMEOUT: u32 = 8;
/// How many parts of failed batches are out at once, so that other reads keep most of a usual pool.
const SEARCHES: usize = 4;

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

/// Whether a node that such a read would go to can take it at once.
fn has_room<B>(shard: &Shard<B>, manner: &Manner) -> bool {
    let primary = shard.primary().ok();
    let all = shard.nodes.iter().enumerate();
    let serving = all.filter(|(_, node)| node.health.status().serves());
    let is_preferred = |at| match manner.options.read_preference {
        ReadPreference::Any => true,
        ReadPreference::PreferReplica => Some(at) != primary,
        _ => Some(at) == primary,
    };
    let best = serving
        .map(|(at, node)| (is_preferred(at), node.gate.has_room()))
        .max();
    best.is_none_or(|(_, has_room)| has_room)
}

/// Whoever waits for a key's rows.
struct Caller<V> {
    answer: oneshot::Sender<Answer<V>>,
    deadline: Instant,
    span: Span,
    /// A batch runs where one of its callers does: any other runtime may stop, or stand idle.
    runtime: Handle,
}

pub(super) struct Station<B: Backend, K, V> {
    engine: Arc<Engine<B>>,
    lookup: Arc<Lookup<B, K, V>>,
    /// Each of its callers holds this one, and so keeps it.
    snapshot: Weak<Snapshot<B>>,
    position: usize,
    lane: Mutex<Lane<(K, Caller<V>)>>,
    searches: Semaphore,
}

impl<B: Backend, K: RowKey, V: Row> Station<B, K, V> {
    pub(super) fn new(call: &Call<B>, lookup: &Arc<Lookup<B, K, V>>, position: usize) -> Self {
        Self {
            engine: call.engine.clone(),
            lookup: lookup.clone(),
            snapshot: Arc::downgrade(&call.snapshot),
            position,
            lane: Mutex::new(Lane::new()),
            searches: Semaphore::new(SEARCHES),
        }
    }

    pub(super) async fn load(self: Arc<Self>, call: &Call<B>, manner: Manner, key: K) -> Answer<V> {
        let mut answer = match self.enter(call, manner, key)? {
            // On the caller's own task, which spares it the way to another and back.
            Either::Left((mut hold, key)) => {
                let shard = &call.snapshot.shards[self.position];
                let answer = Box::pin(guarded(self.lookup.one(call, shard, key))).await;
                hold.release(ending(&answer));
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
            Ok(Err(_)) => {
                let cause = "the runtime that ran this load's batch has stopped".into();
                let fault = Fault::Node;
                Err(GapReason::Failed { fault, cause }.into())
            }
            Err(Stop::Shutdown) => Err(GapReason::Cancelled.into()),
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
        let has_room = has_room(shard, &manner);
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
            runtime: Handle::current(),
        };
        let until = |share| after(now, limits.queue_timeout.min(call.options.timeout / share));
        let (with_room, at_all) = (until(SHARE_OF_TIMEOUT), until(2));
        let departure = lane.join(line, (key, caller), moment, Limits { with_room, at_all });
        let alarm = lane.alarm(now);
        drop(lane);
        self.send(departure);
        self.watch(alarm);
        Ok(Either::Right(awaited))
    }

    /// Sends the loads that wait for a query that is stuck, or whose caller is not being polled.
    fn watch(self: &Arc<Self>, mut alarm: Option<Instant>) {
        if alarm.is_none() {
            return;
        }
        let station = Arc::downgrade(self);
        tokio::spawn(async move {
            while let Some(rang) = alarm {
                sleep_until(rang).await;
                alarm = station.upgrade().and_then(|station| station.ring(rang));
            }
        });
    }

    fn ring(self: &Arc<Self>, rang: Instant) -> Option<Instant> {
        let snapshot = self.snapshot.upgrade()?;
        let has_room = |manner: &Manner| has_room(&snapshot.shards[self.position], manner);
        let (departures, next) = self.lane.lock().overdue(rang, Instant::now(), has_room);
        departures.into_iter().for_each(|it| self.send(Some(it)));
        next
    }

    fn hold(self: &Arc<Self>, loads: usize, turn: Option<Turn>) -> Hold<B, K, V> {
        Hold {
            station: self.clone(),
            loads,
            turn,
        }
    }

    fn send(self: &Arc<Self>, departure: Option<Departure<(K, Caller<V>)>>) {
        if let Some(Departure {
            turn,
            manner,
            loads,
        }) = departure
        {
            let hold = self.hold(loads.len(), Some(turn));
            Batch::new(hold, manner, loads).spawn(Batch::serve);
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
    /// Sends those that waited.
    fn release(&mut self, ending: Ending) {
        let (now, station) = (Instant::now(), &self.station);
        let mut lane = station.lane.lock();
        lane.held -= mem::take(&mut self.loads);
        let departure = self.turn.take().and_then(|it| lane.end(it, ending, now));
        let alarm = (ending == Ending::Refused).then(|| lane.alarm(now));
        drop(lane);
        station.send(departure);
        station.watch(alarm.flatten());
    }
}

impl<B: Backend, K: RowKey, V: Row> Drop for Hold<B, K, V> {
    fn drop(&mut self) {
        if self.loads > 0 {
            self.release(Ending::Other);
        }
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

    fn spawn<F: Future<Output = ()> + Send + 'static>(self, run: impl FnOnce(Self) -> F) {
        if let Some(runtime) = self.callers.first().map(|it| it.runtime.clone()) {
            runtime.spawn(Box::pin(run(self)));
        }
    }

    async fn serve(mut self) {
        let Some(answers) = self.ask().await else {
            return;
        };
        if let Some((part, miss)) = self.deliver(answers) {
            let cheap = part.manner.options.timeout / SHARE_OF_TIMEOUT;
            let search = Arc::new(Search::new(after(Instant::now(), cheap)));
            part.halve(&search, &miss)
                .spawn(|half| half.search(search, miss));
        }
    }

    /// Answers the callers, unless the error may be due to only some of their keys.
    fn deliver(mut self, answers: Result<Vec<Rows<V>>, Miss>) -> Option<(Self, Miss)> {
        if let Err(miss) = &answers
            && miss.fault() == Some(Fault::Query)
            && self.keys.windows(2).any(|pair| pair[0] != pair[1])
        {
            self.hold.release(Ending::Other);
            return Some((self, miss.clone()));
        }
        // Before any caller is woken, so that its next load finds the lane as it is.
        self.hold.release(ending(&answers));
        match answers {
            Ok(rows) => {
                for (caller, rows) in self.callers.into_iter().zip(rows) {
                    let _ = caller.answer.send(Ok(rows));
                }
            }
            Err(miss) => self.fail(&miss),
        }
        None
    }

    fn fail(self, miss: &Miss) {
        for caller in self.callers {
            let _ = caller.answer.send(Err(miss.clone()));
        }
    }

    /// Gives one half, and starts a search of the other.
    fn halve(self, search: &Arc<Search>, miss: &Miss) -> Self {
        let station = &self.hold.station;
        station.lane.lock().held += self.keys.len();
        let mut is_first = search::halves(&self.keys).into_iter();
        let loads = self.keys.into_iter().zip(self.callers);
        let halves: [Vec<_>; 2] = loads.partition(|_| is_first.next() == Some(true)).into();
        let [first, second] =
            halves.map(|it| Self::new(station.hold(it.len(), None), self.manner, it));
        let (search, miss) = (search.clone(), miss.clone());
        second.spawn(|half| half.search(search, miss));
        first
    }

    /// Depth first, so that it soon shows whether every key fails. Boxed, since it starts more of itself.
    fn search(mut self, search: Arc<Search>, mut miss: Miss) -> BoxFuture<'static, ()> {
        Box::pin(async move {
            let station = self.hold.station.clone();
            let _turn = station.searches.acquire().await;
            while !search.is_hopeless() {
                let Some(answers) = self.ask().await else {
                    return;
                };
                let is_answered = answers.is_ok();
                let Some(failed) = self.deliver(answers) else {
                    return search.ended(is_answered);
                };
                miss = failed.1;
                self = failed.0.halve(&search, &miss);
            }
            self.fail(&miss);
        })
    }

    /// Gives nothing if every caller has gone.
    async fn ask(&mut self) -> Option<Result<Vec<Rows<V>>, Miss>> {
        let (station, callers) = (&self.hold.station, &mut self.callers);
        let waiting = callers.iter().filter(|caller| !caller.answer.is_closed());
        let deadline = waiting.map(|caller| caller.deadline).max()?;
        let (snapshot, options) = (station.snapshot.upgrade()?, self.manner.options);
        let call = Call::for_batch(&station.engine, snapshot, options, deadline, callers.len());
        for caller in &mut *callers {
            let span = mem::replace(&mut caller.span, Span::none());
            call.span.follows_from(&span);
        }
        let shard = &call.snapshot.shards[station.position];
        let asking = pin!(guarded(station.lookup.many(&call, shard, &self.keys)));
        let abandoned = pin!(async {
            for caller in callers {
                caller.answer.closed().await;
            }
        });
        match select(asking, abandoned).await {
            Either::Left((answers, _)) => Some(answers),
            // It has timed out too, which the node's health must hear of.
            Either::Right((_, asking)) if Instant::now() >= deadline => Some(asking.await),
            Either::Right(_) => None,
        }
    }
}
