//! Calls whose cost is known, offered to nodes with few slots.

use std::{sync::Mutex, time::Duration};

use fastrand::Rng;
use shardis::{ClusterBuilder, ErrorKind, GapReason, HealthOptions};
use tokio::{
    task::JoinSet,
    time::{Instant, sleep_until},
};

use super::{
    node::Node,
    stage::{self, Cluster},
};
use crate::{
    rig::{ms, timed},
    simulation::{
        checks::number,
        setup::{Policy, pick},
    },
};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Shape {
    Reads,
    Writes,
    ReadsAndWrites,
    FanOutReads,
    FanOutWrites,
}

#[derive(Debug, Clone, Copy)]
enum Spread {
    Even,
    /// From a fifth of the mean to nearly twice it.
    Uniform,
    /// One call in ten takes eleven times as long as the rest.
    Tailed,
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Load {
    shape: Shape,
    spread: Spread,
    policy: Policy,
    /// Whether the slots are the backend's `capacity`, or else the cluster's `max_in_flight`.
    pooled: bool,
    pub(super) shards: usize,
    pub(super) slots: usize,
    /// The mean time of a call, in milliseconds.
    pub(super) mean: u64,
}

#[derive(Debug)]
pub(super) enum Ending {
    /// With when each shard began its part, and how long that took.
    Completed(Vec<(Instant, Duration)>),
    /// As `Overloaded`, before the deadline, and with nothing sent to the nodes that had no room.
    Refused,
    Lost(String),
}

impl Load {
    pub(super) fn new(rng: &mut Rng) -> Self {
        use Shape::{FanOutReads, FanOutWrites, Reads, ReadsAndWrites, Writes};
        use Spread::{Even, Tailed, Uniform};
        let shapes = [Reads, Writes, ReadsAndWrites, FanOutReads, FanOutWrites];
        let shape = pick(rng, shapes);
        let fans_out = matches!(shape, FanOutReads | FanOutWrites);
        let spread = pick(rng, [Even, Even, Uniform, Tailed]);
        // With fewer slots, uneven calls leave a node idle whichever of them are let in: a queue that
        // fits the deadline is too short to bridge a long call, here or on another shard.
        let fewest = match (spread, fans_out) {
            (Tailed, true) => 10,
            (Tailed, false) | (Uniform, true) => 3,
            _ => 1,
        };
        let slots = pick(rng, [1, 1, 2, 2, 2, 3, 4, if fans_out { 3 } else { 10 }]).max(fewest);
        Self {
            shape,
            spread,
            policy: stage::policy(rng),
            pooled: rng.bool(),
            shards: if fans_out { rng.usize(2..=3) } else { 1 },
            slots,
            mean: pick(rng, [10, 100, 100, 1_000]),
        }
    }

    pub(super) fn describe(&self) -> ClusterBuilder<Node> {
        let nodes = stage::nodes(self.shards, 0);
        let builder = stage::describe(&nodes, self.policy, HealthOptions::responsive());
        if !self.pooled {
            return builder.max_in_flight(self.slots);
        }
        for node in nodes.iter().flatten() {
            node.state().capacity = Some(self.slots);
        }
        builder
    }

    /// The most that a call can take, in milliseconds.
    pub(super) fn longest(&self) -> u64 {
        match self.spread {
            Spread::Even => self.mean,
            Spread::Uniform => self.mean * 9 / 5,
            Spread::Tailed => self.mean * 11 / 2,
        }
    }

    /// How long one call takes on each shard.
    pub(super) fn costs(&self, rng: &mut Rng) -> Vec<Duration> {
        let cost = |_| match self.spread {
            Spread::Uniform => ms(rng.u64(self.mean / 5..=self.longest())),
            Spread::Tailed if rng.u32(..10) > 0 => ms(self.mean / 2),
            _ => ms(self.longest()),
        };
        (0..self.shards).map(cost).collect()
    }

    /// Starts calls at `percent` of the capacity until `end`, whatever becomes of earlier ones.
    pub(super) async fn offer(
        &self,
        cluster: &Cluster,
        percent: u32,
        timeout: Duration,
        end: Instant,
        rng: &mut Rng,
    ) -> Vec<Ending> {
        let gap = ms(self.mean) * 100 / (percent * self.slots as u32);
        let (mut next, mut calls, steady) = (Instant::now(), JoinSet::new(), rng.bool());
        while next < end {
            sleep_until(next).await;
            calls.spawn(self.call(cluster, self.costs(rng), timeout, rng));
            next += gap.mul_f64(if steady { 1.0 } else { 2.0 * rng.f64() });
        }
        stage::join(calls).await
    }

    pub(super) fn call(
        &self,
        cluster: &Cluster,
        costs: Vec<Duration>,
        timeout: Duration,
        rng: &mut Rng,
    ) -> impl Future<Output = Ending> + use<> {
        let shape = match self.shape {
            Shape::ReadsAndWrites => pick(rng, [Shape::Reads, Shape::Writes]),
            shape => shape,
        };
        call(cluster.clone(), shape, costs, timeout)
    }
}

async fn call(cluster: Cluster, shape: Shape, costs: Vec<Duration>, timeout: Duration) -> Ending {
    let sent = Mutex::new(vec![None; costs.len()]);
    let work = |db: Node| {
        let cost = costs[db.shard];
        sent.lock().unwrap()[db.shard] = Some((Instant::now(), cost));
        async move { db.ask(cost).await }
    };
    let (result, took) = timed(async {
        match shape {
            Shape::Writes => cluster.key(&0).timeout(timeout).write(work).await,
            Shape::FanOutReads => cluster.all().timeout(timeout).read(work).await.map(drop),
            Shape::FanOutWrites => cluster.all().timeout(timeout).write(work).await.map(drop),
            _ => cluster.key(&0).timeout(timeout).read(work).await,
        }
    })
    .await;
    assert!(took <= timeout, "late under load: {took:?} of {timeout:?}");
    let sent = sent.into_inner().unwrap();
    let Err(error) = result else {
        return Ending::Completed(sent.into_iter().map(Option::unwrap).collect());
    };
    let mut refused = match error.kind() {
        ErrorKind::InsufficientShards { .. } => costs.len() > 1,
        kind => kind == ErrorKind::Overloaded,
    };
    for gap in error.coverage().unwrap().missing() {
        if matches!(gap.reason(), GapReason::Overloaded { .. }) {
            let unsent = sent[number(gap.shard())].is_none();
            assert!(unsent, "a refused call was sent: {error}");
        } else {
            refused &= *gap.reason() == GapReason::Cancelled;
        }
    }
    match refused && took < timeout {
        true => Ending::Refused,
        false => Ending::Lost(format!("after {took:?}, {error}")),
    }
}
