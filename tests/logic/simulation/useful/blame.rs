//! Sound nodes, and a client in trouble of its own.

use std::{pin::pin, time::Duration};

use fastrand::Rng;
use futures::{Stream, TryStreamExt, future::join_all, join, poll, stream};
use shardis::{Error, Fault, HealthOptions, testing::FakeError};
use tokio::time::{advance, sleep};

use super::{
    node::Node,
    stage::{self, Cluster, Stage},
};
use crate::{
    rig::ms,
    simulation::{
        journal::Journal,
        setup::{Policy, one_in, pick},
    },
};

/// The timeout of probes, and of calls that have no reason for another.
const TIMEOUT: Duration = ms(1_000);

#[derive(Debug, Clone, Copy)]
enum Shape {
    Read,
    Write,
    FanOut,
    Stream,
    Merge,
}

#[derive(Debug, Clone, Copy)]
struct Call {
    shape: Shape,
    timeout: Duration,
    /// How long the node takes, over all of the round trips.
    takes: Duration,
    /// After one, the answer waits for a stalled client. Of two, the second is not even sent.
    trips: u32,
    /// How long the closure goes on once the node has answered.
    dawdles: Duration,
    /// Whether it then fails, by its own fault.
    fails: bool,
}

impl Call {
    async fn work(self, db: Node) -> Result<usize, FakeError> {
        for _ in 0..self.trips {
            db.ask(self.takes / self.trips).await?;
        }
        if !self.dawdles.is_zero() {
            sleep(self.dawdles).await;
        }
        match self.fails {
            true => Err(FakeError::new(Fault::Query)),
            false => Ok(db.shard),
        }
    }

    fn rows(self, db: Node) -> impl Stream<Item = Result<usize, FakeError>> {
        stream::once(self.work(db))
    }

    async fn run(self, cluster: &Cluster) -> Result<(), Error> {
        let key = cluster.key(&0).timeout(self.timeout);
        let all = cluster.all().timeout(self.timeout);
        let (work, rows) = (move |db| self.work(db), move |db| self.rows(db));
        let stream = match self.shape {
            Shape::Read => return key.read(work).await.map(drop),
            Shape::Write => return key.write(work).await.map(drop),
            Shape::FanOut => return all.read(work).await.map(drop),
            Shape::Stream => all.stream(rows).try_collect::<Vec<_>>().await,
            Shape::Merge => all.stream_sorted_by(usize::cmp, rows).try_collect().await,
        };
        stream.map(drop)
    }

    /// Runs it so many times in a row, and expects the caller's trouble to fail each.
    async fn fail(self, cluster: &Cluster, times: u32) {
        for _ in 0..times {
            self.run(cluster).await.unwrap_err();
        }
    }
}

pub(in crate::simulation) async fn schedule(journal: &Journal, rng: &mut Rng) {
    use Shape::{FanOut, Merge, Read, Stream, Write};
    let (policy, threshold) = (stage::policy(rng), rng.u32(1..=3));
    let timeouts_eject = one_in(rng, 3);
    let health = HealthOptions::responsive()
        .probe_interval(ms(pick(rng, [500, 5_000])))
        .probe_timeout(TIMEOUT)
        .unhealthy_threshold(threshold)
        .timeouts_eject(timeouts_eject);
    let kind = rng.u32(..7);
    // More answers than Tokio lets a task take in one poll.
    let wide = kind == 2 && one_in(rng, 3);
    let nodes = stage::nodes(if wide { 150 } else { rng.usize(1..=4) }, 0);
    let mut stage = Stage::open(stage::describe(&nodes, policy, health)).await;
    let cluster = &stage.cluster.clone();
    let usual = Call {
        shape: pick(rng, [Read, Write, FanOut, Stream, Merge]),
        timeout: TIMEOUT,
        takes: ms(2 * rng.u64(10..=50)),
        trips: rng.u32(1..=2),
        dawdles: Duration::ZERO,
        fails: false,
    };
    journal.note(format_args!("{policy:?} {health:?} {usual:?}"));

    for _ in 0..rng.u32(1..=3) {
        for _ in 0..if wide { 1 } else { 20 } {
            usual.run(cluster).await.unwrap();
        }
        let (times, mut call) = (rng.u32(3..=8), usual);
        let trouble = match kind {
            0 | 1 => {
                for _ in 0..rng.u32(1..=3) {
                    stall(&mut stage, call, times, rng).await;
                }
                "a stall"
            }
            2 => {
                let late = TIMEOUT * rng.u32(2..=5);
                join_all((0..times).map(|_| poll_late(cluster, call, late))).await;
                "callers polled late"
            }
            3 | 4 => {
                call.timeout = ms(rng.u64(1..=usual.takes.as_millis() as u64 * 3 / 4));
                call.fail(cluster, times).await;
                "short deadlines"
            }
            5 => {
                call.fails = true;
                call.fail(cluster, times).await;
                "application errors"
            }
            _ => {
                // From outside, this is a node that hangs. Where timeouts are set to eject, only a
                // run that is short of the threshold is sure to be forgiven.
                let ejects = policy == Policy::Reactive || timeouts_eject;
                let times = if ejects { threshold - 1 } else { times };
                call.dawdles = TIMEOUT * 2;
                call.fail(cluster, times).await;
                "slow closures"
            }
        };
        journal.count(trouble);
        journal.note(format_args!("{trouble}: {times} of {call:?}"));
        // Time for any probe that the trouble asked for.
        sleep(ms(600)).await;
        stage.check_ejections(trouble, &[]);
    }
}

/// Stops the whole runtime with calls in flight, until each of its timers is well overdue.
async fn stall(stage: &mut Stage, call: Call, calls: u32, rng: &mut Rng) {
    let cluster = &stage.cluster;
    let (probing, length) = (rng.bool(), TIMEOUT * rng.u32(3..=10) / 2);
    let probes = async {
        if probing {
            cluster.probe_now().await;
        }
    };
    let stall = async {
        sleep(ms(rng.u64(1..5))).await;
        advance(length).await;
    };
    let calls = join_all((0..calls).map(|_| call.run(cluster)));
    let (results, (), ()) = join!(calls, probes, stall);
    stage.check_ejections("a stall", &[]);
    for result in results {
        check_answer(call, result);
    }
}

/// Starts a call, and leaves it alone for a time while all else goes on.
async fn poll_late(cluster: &Cluster, call: Call, late: Duration) {
    let mut running = pin!(call.run(cluster));
    assert!(poll!(running.as_mut()).is_pending());
    sleep(late).await;
    check_answer(call, running.await);
}

fn check_answer(call: Call, result: Result<(), Error>) {
    assert!(
        result.is_ok() || call.trips > 1,
        "an answer that came in time was dropped: {}; {call:?}",
        result.unwrap_err()
    );
}
