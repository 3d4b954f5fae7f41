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

/// The longest that a load waits for the query ahead.
#[derive(Clone, Copy)]
pub(super) struct Limits {
    pub(super) with_room: Instant,
    pub(super) at_all: Instant,
}

/// The loads of one manner that wait for the latest query.
struct Line<T> {
    manner: Manner,
    ahead: Turn,
    /// The query ahead found no room. The next would fare no better, so its loads gather for a moment.
    is_refused: bool,
    /// When the query ahead is given up on.
    due: Instant,
    /// How many in a row were.
    stuck: u32,
    waiting: Vec<T>,
    /// The earliest of theirs, if any wait.
    limits: Option<Limits>,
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
    /// Two, since a lone load's time includes any for which its caller did not poll it.
    latest: [Duration; 2],
    quickest: Option<Duration>,
}

impl Pace {
    /// A turn, and until when it is waited for.
    fn turn(&mut self, began: Instant, stuck: u32) -> (Turn, Instant) {
        self.turns += 1;
        let usual = self.latest[0].min(self.latest[1]);
        let patience = PATIENCE.max(usual.saturating_mul(2));
        let due = after(began, patience.saturating_mul(1 << stuck.min(16)));
        let number = self.turns;
        (Turn { number, began }, due)
    }

    fn record(&mut self, took: Duration) {
        self.latest = [self.quickest.map_or(took, |_| self.latest[1]), took];
        self.quickest = Some(self.quickest.map_or(took, |it| it.min(took)));
    }
}

impl<T> Line<T> {
    /// Whether loads need wait no longer for the query ahead.
    fn is_open(&self, pace: &Pace, Moment { now, has_room }: Moment) -> bool {
        let spacing = pace.quickest.filter(|it| *it >= DISTANT && self.stuck == 0);
        let is_spaced = || spacing.is_some_and(|it| now - self.ahead.began >= it / OVERLAP);
        let is_past = |it: Limits| now >= it.at_all || (has_room && now >= it.with_room);
        now >= self.due
            || self.limits.is_some_and(is_past)
            || (has_room && (self.is_refused || is_spaced()))
    }

    /// When it may be open, if any loads wait.
    fn next_look(&self) -> Option<Instant> {
        let limits = self.limits?;
        Some(self.due.min(limits.at_all).min(limits.with_room))
    }

    fn depart(&mut self, pace: &mut Pace, now: Instant) -> Departure<T> {
        let is_stuck = now >= self.due && !self.is_refused;
        self.stuck = self.stuck.saturating_add(is_stuck.into());
        (self.ahead, self.due) = pace.turn(now, self.stuck);
        (self.is_refused, self.limits) = (false, None);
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
        self.lines
            .retain(|line| !line.is_refused || now < line.due || !line.waiting.is_empty());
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
                    is_refused: false,
                    limits: None,
                });
                Arrival::Alone(ahead)
            }
        }
    }

    /// Gives the line's loads if they go now. If not, see to the [`alarm`](Self::alarm).
    pub(super) fn join(
        &mut self,
        line: usize,
        load: T,
        moment: Moment,
        own: Limits,
    ) -> Option<Departure<T>> {
        let line = &mut self.lines[line];
        line.waiting.push(load);
        let limits = line.limits.get_or_insert(own);
        limits.with_room = limits.with_room.min(own.with_room);
        limits.at_all = limits.at_all.min(own.at_all);
        let goes = line.waiting.len() >= line.manner.max_batch || line.is_open(&self.pace, moment);
        goes.then(|| line.depart(&mut self.pace, moment.now))
    }

    /// When to call [`overdue`](Self::overdue), unless an earlier alarm is set.
    pub(super) fn alarm(&mut self, now: Instant) -> Option<Instant> {
        let next = self.lines.iter().filter_map(Line::next_look).min()?;
        // One that is long past was set on a runtime that has stopped.
        if self
            .alarm
            .is_some_and(|at| at <= next && now < after(at, PATIENCE))
        {
            return None;
        }
        self.alarm = Some(next);
        self.alarm
    }

    /// The alarm that was set for `rang` has rung. Gives the loads that go now, and its next time.
    pub(super) fn overdue(
        &mut self,
        rang: Instant,
        now: Instant,
        has_room: impl Fn(&Manner) -> bool,
    ) -> (Vec<Departure<T>>, Option<Instant>) {
        let mut departures = Vec::new();
        if self.alarm.take_if(|at| *at == rang).is_none() {
            return (departures, None);
        }
        for line in self.lines.iter_mut().filter(|it| !it.waiting.is_empty()) {
            let has_room = has_room(&line.manner);
            if line.is_open(&self.pace, Moment { now, has_room }) {
                departures.push(line.depart(&mut self.pace, now));
            } else if let Some(limits) = line.limits.as_mut().filter(|it| now >= it.with_room) {
                limits.with_room = after(now, PATIENCE);
            }
        }
        (departures, self.alarm(now))
    }

    /// A query has ended. Gives the loads that waited for it, unless it was refused.
    pub(super) fn end(&mut self, turn: Turn, ending: Ending, now: Instant) -> Option<Departure<T>> {
        if ending == Ending::Answered {
            self.pace.record(now - turn.began);
        }
        let mut lines = self.lines.iter();
        let at = lines.position(|line| line.ahead.number == turn.number)?;
        let line = &mut self.lines[at];
        (line.stuck, line.due) = (0, after(now, PATIENCE));
        line.is_refused = ending == Ending::Refused;
        if line.is_refused {
            return None;
        }
        if line.waiting.is_empty() {
            self.lines.swap_remove(at);
            return None;
        }
        Some(line.depart(&mut self.pace, now))
    }
}
