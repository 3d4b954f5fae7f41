//! A contender made of concurrent clients, each of which makes one call after another.

use std::hint::black_box;
use std::time::{Duration, Instant};

use futures::future::LocalBoxFuture;

use crate::runner::{Contender, Times};

/// One caller, with whatever connections it needs.
pub(crate) trait Client: Send + 'static {
    type Answer;

    /// Makes one call. Equal inputs give equal answers, from every contender.
    fn call(&mut self, input: u64) -> impl Future<Output = Self::Answer> + Send;
}

/// Clients that run as a task each, as the request handlers of a server do.
pub(crate) struct Clients<C>(pub(crate) Vec<C>);

impl<C: Client> Clients<C> {
    /// The answers to a fixed series of calls, for checking one contender against another.
    pub(crate) async fn answers(&mut self) -> Vec<C::Answer> {
        let mut random = fastrand::Rng::with_seed(0);
        let mut answers = Vec::new();
        for index in (0..self.0.len()).cycle().take(200) {
            answers.push(self.0[index].call(random.u64(..)).await);
        }
        answers
    }
}

impl<C: Client> Contender for Clients<C> {
    fn turn(&mut self, length: Duration, seed: u64) -> LocalBoxFuture<'_, f64> {
        self.timed_turn(length, seed, None)
    }

    fn timed_turn<'a>(
        &'a mut self,
        length: Duration,
        seed: u64,
        mut times: Option<&'a mut Times>,
    ) -> LocalBoxFuture<'a, f64> {
        Box::pin(async move {
            let mut random = fastrand::Rng::with_seed(seed);
            let start = Instant::now();
            let (end, is_timed) = (start + length, times.is_some());
            let spawn = |client| tokio::spawn(work(client, random.fork(), end, is_timed));
            let tasks: Vec<_> = self.0.drain(..).map(spawn).collect();
            let mut total = 0;
            for task in tasks {
                let (client, calls, took) = task.await.expect("a client failed");
                times.iter_mut().for_each(|times| times.extend(&took));
                self.0.push(client);
                total += calls;
            }
            f64::from(total) / start.elapsed().as_secs_f64()
        })
    }
}

async fn work<C: Client>(
    mut client: C,
    mut random: fastrand::Rng,
    end: Instant,
    is_timed: bool,
) -> (C, u32, Times) {
    let (mut calls, mut took, mut began) = (0, Times::new(), Instant::now());
    loop {
        black_box(client.call(random.u64(..)).await);
        calls += 1;
        let now = Instant::now();
        if is_timed {
            took.push((now - began).as_secs_f32());
        }
        if now >= end {
            return (client, calls, took);
        }
        began = now;
    }
}
