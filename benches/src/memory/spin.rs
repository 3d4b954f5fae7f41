//! A contender for work of a few nanoseconds, on plain threads.

use std::sync::Barrier;
use std::thread;
use std::time::{Duration, Instant};

use futures::future::LocalBoxFuture;

use crate::runner::Contender;

/// How many calls are made between two looks at the clock, which costs more than one of them.
const STRIDE: usize = 4096;

/// Threads that each make one call after another, with a new input each time.
pub(super) struct Spin<F> {
    threads: usize,
    call: F,
}

impl<F: Fn(u64) + Sync> Spin<F> {
    pub(super) fn on(threads: usize, call: F) -> Self {
        Self { threads, call }
    }

    fn rate(&self, length: Duration, first_input: u64) -> f64 {
        let (start, mut calls) = (Instant::now(), 0);
        while calls == 0 || start.elapsed() < length {
            for input in calls..calls + STRIDE as u64 {
                (self.call)(first_input.wrapping_add(input));
            }
            calls += STRIDE as u64;
        }
        calls as f64 / start.elapsed().as_secs_f64()
    }
}

impl<F: Fn(u64) + Sync> Contender for Spin<F> {
    fn turn(&mut self, length: Duration, seed: u64) -> LocalBoxFuture<'_, f64> {
        let together = Barrier::new(self.threads);
        let work = || {
            together.wait();
            self.rate(length, seed)
        };
        let total = thread::scope(|scope| {
            let threads: Vec<_> = (0..self.threads).map(|_| scope.spawn(work)).collect();
            let rates = threads
                .into_iter()
                .map(|thread| thread.join().expect("a call failed"));
            rates.sum()
        });
        Box::pin(async move { total })
    }
}
