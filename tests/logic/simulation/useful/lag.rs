//! Replicas that hold only the rows written more than their lag ago, and reads with a `max_lag`.

use std::{
    sync::{Arc, Mutex},
    time::Duration,
};

use fastrand::Rng;
use futures::{StreamExt, TryFutureExt, TryStreamExt, stream};
use shardis::{Error, HealthOptions, ReadPreference, Role, testing::FakeError};
use tokio::{
    task::JoinSet,
    time::{Instant, sleep},
};

use super::{
    node::{Lag, Node},
    stage::{self, Cluster, Stage},
};
use crate::{
    rig::ms,
    simulation::{
        journal::Journal,
        setup::{Policy, one_in, pick},
    },
};

/// A step is one write, and perhaps a read and a change of lag.
const STEPS: u32 = 100;

/// What a read got from one shard.
#[derive(Debug, Clone, Copy)]
struct Part {
    shard: usize,
    role: Role,
    reached: Instant,
    /// A node replays in order, so its rows are the first so many.
    rows: usize,
}

/// When each row was written, by shard.
#[derive(Clone)]
struct Log(Arc<Mutex<Vec<Vec<Instant>>>>);

impl Log {
    fn written_by(&self, shard: usize, time: impl Fn(Instant) -> bool) -> usize {
        self.0.lock().unwrap()[shard].partition_point(|at| time(*at))
    }

    /// It is acknowledged in the instant that it is written.
    async fn write(&self, db: Node) -> Result<(), FakeError> {
        db.ask(ms(1)).await?;
        self.0.lock().unwrap()[db.shard].push(Instant::now());
        Ok(())
    }

    fn read(&self, db: Node) -> impl Future<Output = Result<Part, FakeError>> + use<> {
        let (reached, lag) = (Instant::now(), db.state().lag.now());
        let part = Part {
            shard: db.shard,
            role: db.role,
            reached,
            rows: self.written_by(db.shard, |at| at + lag <= reached),
        };
        async move { db.ask(ms(5)).await.map(|()| part) }
    }
}

#[derive(Debug, Clone, Copy)]
enum Shape {
    Key,
    FanOut,
    /// It opens one shard at a time, and its reader takes this long over each row.
    SlowStream(Duration),
}

async fn read(cluster: &Cluster, log: &Log, shape: Shape) -> Result<Vec<Part>, Error> {
    let one = |db| log.read(db).map_ok(|part| vec![part]);
    let pause = match shape {
        Shape::Key => return cluster.key(&0).read(one).await,
        Shape::FanOut => return Ok(cluster.all().rows(one).await?.into_parts().0),
        Shape::SlowStream(pause) => pause,
    };
    let in_turn = cluster.all().max_concurrency(1);
    let rows = in_turn.stream(|db| stream::once(log.read(db)));
    let slowly = rows.then(|row| async move {
        sleep(pause).await;
        row
    });
    slowly.try_collect().await
}

pub(in crate::simulation) async fn schedule(journal: &Journal, rng: &mut Rng) {
    use ReadPreference::{Any, PreferReplica};
    let (policy, most) = (stage::policy(rng), pick(rng, [100, 500, 2_000]));
    let interval = ms(pick(rng, [most / 2, most * 2, 5_000]));
    // With few slots, slow streams keep other reads queued while the lag grows.
    let (max_lag, slots) = (ms(most), pick(rng, [2, 1_024, 1_024]));
    let setting = format!("max_lag {max_lag:?}, {policy:?} every {interval:?}, {slots} slots");
    journal.note(format_args!("{setting}"));
    let nodes = stage::nodes(rng.usize(1..=3), rng.usize(1..=2));
    let health = HealthOptions::responsive().probe_interval(interval);
    let builder = stage::describe(&nodes, policy, health)
        .read_preference(pick(rng, [Any, PreferReplica, PreferReplica]))
        .max_in_flight(slots)
        .timeout(max_lag * 1_000)
        .max_lag(max_lag);
    let mut stage = Stage::open(builder).await;
    let log = Log(Arc::new(Mutex::new(vec![Vec::new(); nodes.len()])));

    let (mut writes, mut reads) = (JoinSet::new(), JoinSet::new());
    for step in 0..STEPS {
        if policy == Policy::Reactive && step % 25 == 0 {
            stage.cluster.probe_now().await;
        }
        let shard = rng.usize(..nodes.len());
        if one_in(rng, 4) {
            let mut replica = nodes[shard][rng.usize(1..nodes[shard].len())].state();
            let lag = replica.lag.now() * pick(rng, [0, 1, 2, 2]) / 2;
            replica.lag = Lag::new(lag, pick(rng, [0, 0, 50, 100]));
            journal.note(format_args!("on {shard}: {lag:?} behind"));
        }
        let (cluster, written) = (stage.cluster.clone(), log.clone());
        writes.spawn(async move {
            let key = shard as u64;
            let write = cluster.key(&key).write(|db| written.write(db));
            write.await.unwrap();
        });
        if one_in(rng, 3) {
            let slow = Shape::SlowStream(ms(rng.u64(..most * 2)));
            let shape = pick(rng, [Shape::Key, Shape::FanOut, slow]);
            let (cluster, log) = (stage.cluster.clone(), log.clone());
            reads.spawn(async move { (shape, read(&cluster, &log, shape).await) });
        }
        sleep(ms(rng.u64(..most / 4))).await;
    }
    stage::join(writes).await;

    for (shape, result) in stage::join(reads).await {
        let parts = result.unwrap_or_else(|error| {
            panic!("a read with a max_lag failed beside a sound primary: {error}; {setting}")
        });
        for part in parts {
            let (shard, rows) = (part.shard, part.rows);
            let due = log.written_by(shard, |at| at + max_lag < part.reached);
            journal.note(format_args!("{shape:?} on {shard}: {rows}, {due} due"));
            assert!(
                rows >= due,
                "a read was beyond max_lag: {rows} rows of the {due} due; {shape:?}, {setting}"
            );
            if part.role == Role::Replica && rows < log.written_by(shard, |at| at < part.reached) {
                journal.count("stale read within max_lag");
            }
        }
    }
    stage.check_ejections("lag", &[]);
}
