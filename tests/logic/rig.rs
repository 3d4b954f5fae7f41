//! A cluster of fake nodes, and short ways to ask it.

use std::{ops::Deref, time::Duration};

use shardis::{
    Answer, Availability, Cluster, ClusterBuilder, Coverage, Error, HealthReport, HealthStatus,
    Routing, testing::Fake,
};
use tokio::time::{Instant, sleep};

pub(crate) type Node = Fake<u32>;
pub(crate) type Builder = ClusterBuilder<Node>;

pub(crate) const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

/// Shards `a`, `b`, … Shard number n holds the one row n, and owns the key n.
pub(crate) struct Rig {
    pub(crate) cluster: Cluster<Node>,
    pub(crate) nodes: Vec<Node>,
}

impl Rig {
    pub(crate) async fn new(shards: u32) -> Self {
        Self::with(shards, |builder| builder).await
    }

    /// Returns once any first probes are in.
    pub(crate) async fn with(shards: u32, set: impl FnOnce(Builder) -> Builder) -> Self {
        let rig = Self::of((0..shards).map(|n| Fake::new([n])).collect(), set);
        sleep(ms(1)).await;
        rig
    }

    /// One shard, `a`, whose node number n holds the one row n.
    pub(crate) async fn replicated(nodes: u32, set: impl FnOnce(Builder) -> Builder) -> Self {
        // The choice among equal nodes has chance in it.
        fastrand::seed(1);
        let replicas: Vec<Node> = (1..nodes).map(|n| Fake::new([n])).collect();
        let add = |builder: Builder, node: &Node| builder.replica("a", node.clone());
        let mut rig = Self::with(1, |builder| set(replicas.iter().fold(builder, add))).await;
        rig.nodes.extend(replicas);
        rig
    }

    pub(crate) fn holding(shards: &[&[u32]]) -> Self {
        let nodes = shards.iter().map(|rows| Fake::new(rows.to_vec()));
        Self::of(nodes.collect(), |builder| builder.timeout(ms(200)))
    }

    pub(crate) fn of(nodes: Vec<Node>, set: impl FnOnce(Builder) -> Builder) -> Self {
        let mut builder = Cluster::builder("orders").routing(Routing::modulo());
        for (id, node) in ('a'..).zip(&nodes) {
            builder = builder.shard(id.to_string(), node.clone());
        }
        let cluster = set(builder).build().unwrap();
        Self { cluster, nodes }
    }

    pub(crate) async fn ask(&self, need: Availability) -> Result<Answer<Vec<u32>>, Error> {
        let query = self.all().availability(need).timeout(ms(200));
        query.rows(|db| db.fetch_all()).await
    }

    pub(crate) async fn get(&self, key: u32) -> Result<Vec<u32>, Error> {
        let query = self.key(&key).timeout(ms(200));
        query.read(|db| db.fetch_all()).await
    }

    pub(crate) async fn put(&self, key: u32, row: u32) -> Result<(), Error> {
        let query = self.key(&key).timeout(ms(200));
        query.write(|db| db.insert([row])).await
    }

    /// Kills a shard's node, and reads from it until it is ejected.
    pub(crate) async fn eject(&self, key: u32) {
        self.nodes[key as usize].refuse();
        let owner = self.owner(&key).unwrap();
        for _ in 0..10 {
            if self.status(owner.as_str()) != HealthStatus::Unhealthy {
                self.get(key).await.unwrap_err();
            }
        }
        assert_eq!(self.status(owner.as_str()), HealthStatus::Unhealthy);
    }

    pub(crate) fn status(&self, shard: &str) -> HealthStatus {
        self.health().shard(shard).unwrap().status()
    }

    pub(crate) fn report(&self, shard: &str) -> HealthReport {
        self.health().shard(shard).unwrap().nodes()[0].clone()
    }

    pub(crate) fn calls(&self) -> Vec<usize> {
        self.nodes.iter().map(Fake::calls).collect()
    }
}

impl Deref for Rig {
    type Target = Cluster<Node>;

    fn deref(&self) -> &Cluster<Node> {
        &self.cluster
    }
}

/// Each gap as `shard:reason`.
pub(crate) fn gaps(coverage: &Coverage) -> Vec<String> {
    let gaps = coverage.missing().iter();
    gaps.map(|gap| format!("{}:{}", gap.shard(), gap.reason().as_str()))
        .collect()
}

pub(crate) async fn timed<T>(work: impl Future<Output = T>) -> (T, Duration) {
    let start = Instant::now();
    (work.await, start.elapsed())
}
