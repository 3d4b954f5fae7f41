//! Offers calls at a fixed rate, whatever becomes of them, and counts how they end.

use std::time::Duration;

use futures::future::try_join_all;
use tokio::time::{Instant, sleep_until};

pub(super) const TIMEOUT: Duration = Duration::from_millis(250);
/// The mean time for which a call sleeps on the server.
pub(super) const SLEEP: Duration = Duration::from_millis(25);
/// At 1.25 times its capacity, a node's queue needs a second to grow as long as the timeout.
pub(super) const WARM_UP: Duration = Duration::from_secs(2);
pub(super) const WINDOW: Duration = Duration::from_secs(4);

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Work {
    Reads,
    Writes,
    /// Reads, of which one in ten takes nearly eight times as long as the others.
    Uneven,
}

#[derive(Clone, Copy)]
pub(super) struct Call {
    pub(super) id: i64,
    pub(super) work: Work,
    pub(super) sleep: Duration,
}

impl Work {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Reads => "reads",
            Self::Writes => "writes",
            Self::Uneven => "uneven reads",
        }
    }

    /// An endless series, which is the same for the same seed.
    pub(super) fn calls(self, seed: u64) -> impl Iterator<Item = Call> {
        let mut random = fastrand::Rng::with_seed(seed);
        (0..).map(move |id| Call {
            id,
            work: self,
            sleep: match self {
                Self::Reads | Self::Writes => SLEEP,
                Self::Uneven if random.u8(..10) == 0 => SLEEP * 23 / 5,
                Self::Uneven => SLEEP * 3 / 5,
            },
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Outcome {
    Completed,
    /// Turned away as `Overloaded`.
    Refused,
    /// A write that was sent, and not answered.
    Unknown,
    /// It timed out, was answered late, or found its node ejected.
    Failed,
}

pub(super) trait Caller: Clone + Send + Sync + 'static {
    fn call(&self, call: Call) -> impl Future<Output = Outcome> + Send;
}

struct Ended {
    call: Call,
    outcome: Outcome,
    took: Duration,
    /// Since the load began.
    at: Duration,
}

/// Every call of one spell of load.
pub(super) struct Run(Vec<Ended>);

impl Run {
    /// Starts `rate` calls a second, evenly spaced, and waits for the last to end.
    pub(super) async fn offer(caller: &impl Caller, work: Work, rate: f64) -> Self {
        let start = Instant::now();
        let count = (rate * (WARM_UP + WINDOW).as_secs_f64()) as usize;
        let mut tasks = Vec::with_capacity(count);
        for call in work.calls(0).take(count) {
            sleep_until(start + Duration::from_secs_f64(call.id as f64 / rate)).await;
            let caller = caller.clone();
            tasks.push(tokio::spawn(async move {
                let began = Instant::now();
                let outcome = caller.call(call).await;
                Ended {
                    call,
                    outcome,
                    took: began.elapsed(),
                    at: start.elapsed(),
                }
            }));
        }
        Self(try_join_all(tasks).await.expect("a call failed"))
    }

    /// The calls that ended so within the window. Counting those that began in it would credit the
    /// node with the queue that it works off once the load has stopped.
    fn counted(&self, outcome: Outcome) -> impl Iterator<Item = &Ended> {
        self.0.iter().filter(move |ended| {
            let judged = match ended.outcome {
                Outcome::Completed if ended.took > TIMEOUT => Outcome::Failed,
                other => other,
            };
            judged == outcome && (WARM_UP..WARM_UP + WINDOW).contains(&ended.at)
        })
    }

    pub(super) fn count(&self, outcome: Outcome) -> usize {
        self.counted(outcome).count()
    }

    /// Calls completed in time each second. A call counts by its length, so that serving only the
    /// short ones gains nothing.
    pub(super) fn completed_rate(&self) -> f64 {
        let completed = self.counted(Outcome::Completed);
        let slept: Duration = completed.map(|ended| ended.call.sleep).sum();
        slept.div_duration_f64(SLEEP) / WINDOW.as_secs_f64()
    }

    /// The time within which `percent` of the refusals came, if there were any.
    pub(super) fn refused_within(&self, percent: usize) -> Option<Duration> {
        let mut took = Vec::from_iter(self.counted(Outcome::Refused).map(|ended| ended.took));
        let rank = (took.len() * percent).div_ceil(100).checked_sub(1)?;
        Some(*took.select_nth_unstable(rank).1)
    }

    /// The calls of which the caller was told this, in the window or not.
    pub(super) fn ids(&self, outcome: Outcome) -> impl Iterator<Item = i64> {
        let told = self.0.iter().filter(move |ended| ended.outcome == outcome);
        told.map(|ended| ended.call.id)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ended(outcome: Outcome, sleep: Duration, took: Duration, at: Duration) -> Ended {
        let (id, work) = (0, Work::Reads);
        Ended {
            call: Call { id, work, sleep },
            outcome,
            took,
            at,
        }
    }

    #[test]
    fn a_call_counts_by_its_length_if_it_ended_in_time_and_in_the_window() {
        let run = Run(vec![
            ended(Outcome::Completed, SLEEP * 4, TIMEOUT, WARM_UP),
            ended(Outcome::Completed, SLEEP, TIMEOUT * 2, WARM_UP),
            ended(Outcome::Completed, SLEEP, SLEEP, WARM_UP / 2),
            ended(Outcome::Completed, SLEEP, SLEEP, WARM_UP + WINDOW),
        ]);
        assert_eq!(run.completed_rate(), 4.0 / WINDOW.as_secs_f64());
        assert_eq!(run.count(Outcome::Failed), 1);
        assert_eq!(run.refused_within(50), None);
    }

    #[test]
    fn refusals_are_timed_by_the_nearest_rank() {
        let refusal = |times| ended(Outcome::Refused, SLEEP, SLEEP * times, WARM_UP);
        let run = Run([4, 1, 3, 2].map(refusal).into());
        assert_eq!(run.refused_within(50), Some(SLEEP * 2));
        assert_eq!(run.refused_within(99), Some(SLEEP * 4));
    }

    #[test]
    fn uneven_calls_have_the_same_mean() {
        let calls = Work::Uneven.calls(0).take(100_000);
        let mean = calls.map(|call| call.sleep).sum::<Duration>() / 100_000;
        assert!(mean.abs_diff(SLEEP) < SLEEP / 50, "{mean:?}");
    }
}
