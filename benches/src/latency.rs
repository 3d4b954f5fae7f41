//! Times single calls of several contenders, in interleaved rounds.

use std::hint::black_box;
use std::time::{Duration, Instant};

use crate::clients::Client;

/// One contender, with the time that each of its calls took.
pub(crate) struct Timed<C> {
    pub(crate) name: &'static str,
    pub(crate) client: C,
    took: Vec<Duration>,
}

impl<C> Timed<C> {
    pub(crate) fn new(name: &'static str, client: C) -> Self {
        Self {
            name,
            client,
            took: Vec::new(),
        }
    }

    pub(crate) fn calls(&self) -> usize {
        self.took.len()
    }

    /// The time within which `percent` of the calls ended, in milliseconds.
    pub(crate) fn percentile(&self, percent: usize) -> f64 {
        let mut took = self.took.clone();
        let rank = (took.len() * percent).div_ceil(100) - 1;
        took.select_nth_unstable(rank).1.as_secs_f64() * 1e3
    }

    /// The start of the contender's line in a report.
    pub(crate) fn line(&self) -> String {
        let (name, p50, p99) = (self.name, self.percentile(50), self.percentile(99));
        format!("  {name:<20}p50 {p50:>5.2} ms   p99 {p99:>5.2} ms")
    }
}

/// In each round, every contender makes the same `calls`, one after another.
///
/// A turn is a number of calls and not a time, or a contender's slow spells would give fewer
/// samples than its fast ones.
pub(crate) async fn measure<C: Client, const N: usize>(
    mut contenders: [Timed<C>; N],
    rounds: usize,
    calls: usize,
) -> [Timed<C>; N] {
    let all_rounds = async move {
        let mut order: Vec<usize> = (0..N).collect();
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..rounds {
            random.shuffle(&mut order);
            let inputs: Vec<_> = (0..calls).map(|_| random.u64(..)).collect();
            for &index in &order {
                let Timed { client, took, .. } = &mut contenders[index];
                for &input in &inputs {
                    let start = Instant::now();
                    black_box(client.call(input).await);
                    took.push(start.elapsed());
                }
            }
        }
        contenders
    };
    // As a task, since the main thread would have to be woken by a worker for every reply.
    tokio::spawn(all_rounds).await.expect("a client failed")
}

#[cfg(test)]
mod tests {
    use super::*;

    struct Inputs(Vec<u64>);

    impl Client for Inputs {
        type Answer = ();

        async fn call(&mut self, input: u64) {
            self.0.push(input);
        }
    }

    #[tokio::test]
    async fn every_contender_makes_the_same_calls() {
        let contenders = ["one", "two"].map(|name| Timed::new(name, Inputs(Vec::new())));
        let [one, two] = measure(contenders, 3, 4).await;
        assert_eq!((one.calls(), two.calls()), (12, 12));
        assert_eq!(one.client.0, two.client.0);
    }

    #[test]
    fn a_percentile_is_the_nearest_rank() {
        let mut timed = Timed::new("", ());
        timed.took = (1..=200).rev().map(Duration::from_secs).collect();
        assert_eq!(timed.percentile(50), 100_000.0);
        assert_eq!(timed.percentile(99), 198_000.0);
    }
}
