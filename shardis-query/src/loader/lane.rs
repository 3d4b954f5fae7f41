//! When a shard's loads go. This only decides: it reads no clock, and sends nothing.

use std::{mem, time::Duration};

use shardis_core::time::after;
use tokio::time::Instant;

use crate::options::Options;

/// The least that a query is waited for before it is taken to be stuck.
const PATIENCE: Duration = Duration::from_millis(10);
/// If even the quickest query took this long, time goes to waiting rather than to work, and so
/// several are worth having out.
const DISTANT: Duration = Duration::from_micros(500);
const OVERLAP: u32 = 4;

/// How loads are to be read. Only those that agree in it share a query.
#[derive(Clone, Copy)]
pub(super) struct Manner {
    pub(super) options: Options,
    pub(super) max_batch: usize,
}

impl Manner {
    fn agrees_with(&self, other: &Self) -> bool {
        let essence = |Self {
                           options: it,
                           max_batch,
                       }: &Self| {
            let health = (it.availability.ignore_health, it.availability.skip_degraded);
            (it.read_preference, it.max_lag, it.hedge, health, *max_batch)
        };
        essence(self) == essence(other)
    }
}

/// The moment at which a load arrives.
#[derive(Clone, Copy)]
pub(super) struct Moment {
    pub(super) now: Instant,
    /// If a node is full, one more query would only queue, and a larger batch does more.
    pub(super) has_room: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Ending {
    Answered,
    /// For want of room.
    Refused,
    Other,
}

/// A query's place in its lane.
#[derive(Clone, Copy)]
pub(super) struct Turn {
    number: u64,
    began: Instant,
}

/// Loads that are to go now.
pub(super) struct Departure<T> {
    pub(super) turn: Turn,
    pub(super) manner: Manner,
    pub(super) loads: Vec<T>,
}

/// The loads of one manner that wait for the latest query. There is a line only while that is out.
struct Line<T> {
    manner: Manner,
    ahead: Turn,
    waiting: Vec<T>,
    /// When they go even so.
    due: Instant,
    /// How many queries in a row were given up on.
    stuck: u32,
}

pub(super) struct Lane<T> {
    lines: Vec<Line<T>>,
    pace: Pace,
    /// The loads that wait, or are out.
    pub(super) held: usize,
    /// When a task will next look for overdue loads.
    alarm: Option<Instant>,
}

#[derive(Default)]
struct Pace {
    turns: u64,
    latest: Duration,
    quickest: Option<Duration>,
}

impl Pace {
    /// A turn, and until when it is waited for.
    fn turn(&mut self, began: Instant, stuck: u32) -> (Turn, Instant) {
        self.turns += 1;
        let patience = PATIENCE.max(self.latest.saturating_mul(2));
        let due = after(began, patience.saturating_mul(1 << stuck.min(16)));
        let number = self.turns;
        (Turn { number, began }, due)
    }
}

impl<T> Line<T> {
    /// Whether a load that comes now need not wait for the query ahead.
    fn is_open(&self, pace: &Pace, Moment { now, has_room }: Moment) -> bool {
        let spacing = pace
            .quickest
            .filter(|it| *it >= DISTANT && has_room && self.stuck == 0);
        now >= self.due || spacing.is_some_and(|it| now - self.ahead.began >= it / OVERLAP)
    }

    fn depart(&mut self, pace: &mut Pace, now: Instant) -> Departure<T> {
        self.stuck = self.stuck.saturating_add((now >= self.due).into());
        (self.ahead, self.due) = pace.turn(now, self.stuck);
        Departure {
            turn: self.ahead,
            manner: self.manner,
            loads: mem::take(&mut self.waiting),
        }
    }
}

/// What becomes of a load that arrives.
pub(super) enum Arrival {
    Alone(Turn),
    /// It is to [`join`](Lane::join) this line.
    Behind(usize),
}

impl<T> Lane<T> {
    pub(super) fn new() -> Self {
        Self {
            lines: Vec::new(),
            pace: Pace::default(),
            held: 0,
            alarm: None,
        }
    }

    pub(super) fn arrive(&mut self, manner: &Manner, moment: Moment) -> Arrival {
        let now = moment.now;
        self.held += 1;
        let mut lines = self.lines.iter_mut().enumerate();
        match lines.find(|(_, line)| line.manner.agrees_with(manner)) {
            Some((_, line)) if line.waiting.is_empty() && line.is_open(&self.pace, moment) => {
                Arrival::Alone(line.depart(&mut self.pace, now).turn)
            }
            Some((at, _)) => Arrival::Behind(at),
            None => {
                let (ahead, due) = self.pace.turn(now, 0);
                self.lines.push(Line {
                    manner: *manner,
                    ahead,
                    waiting: Vec::new(),
                    due,
                    stuck: 0,
                });
                Arrival::Alone(ahead)
            }
        }
    }

    /// While there is room, the load waits until `latest` at most. Gives the line's loads if they go now, and else when to
    /// call [`overdue`](Self::overdue), unless an earlier alarm is set.
    pub(super) fn join(
        &mut self,
        line: usize,
        load: T,
        moment: Moment,
        latest: Instant,
    ) -> Result<Departure<T>, Option<Instant>> {
        let (line, now) = (&mut self.lines[line], moment.now);
        line.waiting.push(load);
        if moment.has_room {
            line.due = line.due.min(latest);
        }
        if line.waiting.len() >= line.manner.max_batch || line.is_open(&self.pace, moment) {
            return Ok(line.depart(&mut self.pace, now));
        }
        // One that is long past was set on a runtime that has stopped.
        let is_set = |at| at <= line.due && now < after(at, PATIENCE);
        if self.alarm.is_some_and(is_set) {
            return Err(None);
        }
        self.alarm = Some(line.due);
        Err(self.alarm)
    }

    /// The alarm that was set for `rang` has rung. Gives the loads that go now, and its next time.
    pub(super) fn overdue(
        &mut self,
        rang: Instant,
        now: Instant,
    ) -> (Vec<Departure<T>>, Option<Instant>) {
        if self.alarm != Some(rang) {
            return (Vec::new(), None);
        }
        let lines = self.lines.iter_mut();
        let overdue = lines.filter(|line| !line.waiting.is_empty() && now >= line.due);
        let departures = Vec::from_iter(overdue.map(|line| line.depart(&mut self.pace, now)));
        let waiting = self.lines.iter().filter(|line| !line.waiting.is_empty());
        self.alarm = waiting.map(|line| line.due).min();
        (departures, self.alarm)
    }

    /// A query has ended. Gives the loads that waited for it.
    pub(super) fn end(&mut self, turn: Turn, ending: Ending, now: Instant) -> Option<Departure<T>> {
        // The next would fare no better, so its loads go on gathering.
        if ending == Ending::Refused {
            return None;
        }
        if ending == Ending::Answered {
            let took = now - turn.began;
            self.pace.latest = took;
            self.pace.quickest = Some(self.pace.quickest.map_or(took, |it| it.min(took)));
        }
        let mut lines = self.lines.iter();
        let at = lines.position(|line| line.ahead.number == turn.number)?;
        let line = &mut self.lines[at];
        if line.waiting.is_empty() {
            self.lines.swap_remove(at);
            return None;
        }
        (line.stuck, line.due) = (0, after(now, PATIENCE));
        Some(line.depart(&mut self.pace, now))
    }
}
