//! Runs contenders in turn, in many short rounds.
//!
//! A machine's speed drifts by more than the differences of interest. Short, interleaved rounds
//! let the drift hit all contenders alike, and ratios taken within a round cancel it.

use std::time::Duration;

use futures::future::LocalBoxFuture;

use crate::goal::Ratio;
use crate::summary::{self, Rates};

const ROUNDS: usize = 200;
const TURN: Duration = Duration::from_millis(20);
/// Long enough to fill pools and prepare statements on every connection.
const WARM_UP: Duration = Duration::from_millis(300);

/// How long each call took, in seconds.
pub(crate) type Times = Vec<f32>;

/// One way to do the work that is being measured.
pub(crate) trait Contender {
    /// Works for about `length` on inputs drawn from `seed`, and returns the calls per second.
    fn turn(&mut self, length: Duration, seed: u64) -> LocalBoxFuture<'_, f64>;

    /// As `turn`, and adds to `times` if it can time single calls.
    fn timed_turn<'a>(
        &'a mut self,
        length: Duration,
        seed: u64,
        _times: Option<&'a mut Times>,
    ) -> LocalBoxFuture<'a, f64> {
        self.turn(length, seed)
    }
}

/// Several contenders at the same work. The first is the subject; the rest are its peers.
pub(crate) struct Comparison {
    title: String,
    /// What the rates count, and how many of those one call stands for.
    unit: &'static str,
    per_call: usize,
    is_timed: bool,
    contenders: Vec<Entry>,
}

struct Entry {
    name: &'static str,
    contender: Box<dyn Contender>,
    goal: Option<f64>,
    times: Times,
}

impl Comparison {
    pub(crate) fn new(title: impl Into<String>) -> Self {
        Self {
            title: title.into(),
            unit: "calls",
            per_call: 1,
            is_timed: false,
            contenders: Vec::new(),
        }
    }

    /// Gives the rates in `unit`s, of which each call handles `per_call`.
    pub(crate) fn counting(mut self, per_call: usize, unit: &'static str) -> Self {
        (self.per_call, self.unit) = (per_call, unit);
        self
    }

    /// Also gives each contender's p99.
    pub(crate) fn timing_calls(mut self) -> Self {
        self.is_timed = true;
        self
    }

    pub(crate) fn with(self, name: &'static str, contender: impl Contender + 'static) -> Self {
        self.enter(name, Box::new(contender), None)
    }

    /// Adds a peer whose rate the subject should reach `goal` times. The ratio goes in the chart.
    pub(crate) fn with_goal(
        self,
        name: &'static str,
        contender: impl Contender + 'static,
        goal: f64,
    ) -> Self {
        assert!(!self.contenders.is_empty(), "the subject comes first");
        self.enter(name, Box::new(contender), Some(goal))
    }

    fn enter(
        mut self,
        name: &'static str,
        contender: Box<dyn Contender>,
        goal: Option<f64>,
    ) -> Self {
        self.contenders.push(Entry {
            name,
            contender,
            goal,
            times: Times::new(),
        });
        self
    }

    /// Measures, prints the medians and ratios, and records the ratios that have a goal.
    pub(crate) async fn run(mut self) {
        let rates = self.measure().await;
        print!("{}\n{}", self.title, summary::table(&rates, self.unit));
        let timed = self.contenders.iter_mut().filter(|it| !it.times.is_empty());
        for Entry { name, times, .. } in timed {
            let rank = (times.len() * 99).div_ceil(100) - 1;
            let p99 = *times.select_nth_unstable_by(rank, f32::total_cmp).1 * 1e3;
            println!("  {name:<20}{p99:>10.2} ms at p99");
        }
        println!();
        let judge = |peer| summary::judge(&self.title, &rates[0], peer);
        rates.iter().filter_map(judge).for_each(Ratio::record);
    }

    async fn measure(&mut self) -> Vec<Rates> {
        let mut rates = Vec::new();
        for entry in &mut self.contenders {
            entry.contender.turn(WARM_UP, u64::MAX).await;
            rates.push(Rates {
                name: entry.name,
                by_round: Vec::new(),
                goal: entry.goal,
            });
        }
        let mut order: Vec<usize> = (0..rates.len()).collect();
        let mut random = fastrand::Rng::with_seed(0);
        for _ in 0..ROUNDS {
            // A fixed order would always leave the same contender with another's aftermath.
            random.shuffle(&mut order);
            for &index in &order {
                // With one seed for a round, the first to run would warm caches for the others.
                let Entry {
                    contender, times, ..
                } = &mut self.contenders[index];
                let times = self.is_timed.then_some(times);
                let rate = contender.timed_turn(TURN, random.u64(..), times).await;
                rates[index].by_round.push(rate * self.per_call as f64);
            }
        }
        rates
    }
}

#[cfg(test)]
mod tests {
    use std::{cell::RefCell, rc::Rc};

    use super::*;

    /// Has a fixed rate, which it also writes to a shared log at each turn.
    struct Steady(u8, Rc<RefCell<Vec<u8>>>);

    impl Contender for Steady {
        fn turn(&mut self, _: Duration, _: u64) -> LocalBoxFuture<'_, f64> {
            self.1.borrow_mut().push(self.0);
            Box::pin(async { self.0.into() })
        }
    }

    #[tokio::test]
    async fn each_round_gives_each_contender_one_turn_in_a_varying_order() {
        let log = Rc::new(RefCell::new(Vec::new()));
        let mut comparison = Comparison::new("")
            .with("one", Steady(1, log.clone()))
            .with("two", Steady(2, log.clone()));
        let rates = comparison.measure().await;
        assert_eq!(rates[0].by_round, [1.0; ROUNDS]);
        assert_eq!(rates[1].by_round, [2.0; ROUNDS]);

        let log = log.borrow();
        let rounds_in = |order: [u8; 2]| log[2..].chunks(2).filter(|round| *round == order).count();
        assert_eq!(rounds_in([1, 2]) + rounds_in([2, 1]), ROUNDS);
        assert!(rounds_in([1, 2]) > 0 && rounds_in([2, 1]) > 0);
    }
}
