//! A fan-out over in-memory shards, beside `join_all` with a `timeout` on each call.

use std::time::Duration;

use futures::future::join_all;
use shardis::testing::{Fake, FakeError, Lease};
use shardis::{Backend, Cluster};
use tokio::task::yield_now;
use tokio::time::timeout;

use crate::clients::{Client, Clients};
use crate::runner::Comparison;

/// As the cluster's default.
const TIMEOUT: Duration = Duration::from_secs(10);

pub(crate) async fn run() {
    for waits in [false, true] {
        for shards in [16, 128, 1024] {
            comparison(shards, waits).await.run().await;
        }
    }
}

/// With `waits`, each call is pending once, as any call to a server is.
async fn comparison(shards: u64, waits: bool) -> Comparison {
    let nodes: Vec<_> = (0..shards).map(|row| Fake::new([row])).collect();
    let mut builder = Cluster::builder("numbers");
    for (index, node) in nodes.iter().enumerate() {
        builder = builder.shard(format!("s{index:04}"), node.clone());
    }
    let mut shardis = Shardis(builder.build().expect("a valid cluster"), waits);
    let mut by_hand = ByHand(nodes, waits);
    let expected: Vec<_> = (0..shards).collect();
    assert_eq!(shardis.call(0).await, expected);
    assert_eq!(by_hand.call(0).await, expected);

    let manner = if waits { "wait once" } else { "answer at once" };
    Comparison::new(format!("Fan-out over {shards} shards that {manner}"))
        .with("shardis", Clients(vec![shardis]))
        .with_goal("join_all", Clients(vec![by_hand]), 1.0 / 1.5)
}

async fn query(db: Lease<u64>, waits: bool) -> Result<Vec<u64>, FakeError> {
    if waits {
        yield_now().await;
    }
    db.fetch_all().await
}

struct Shardis(Cluster<Fake<u64>>, bool);

impl Client for Shardis {
    type Answer = Vec<u64>;

    async fn call(&mut self, _: u64) -> Vec<u64> {
        let answer = self.0.all().rows(|db| query(db, self.1)).await;
        answer.expect("a fan-out").into_parts().0
    }
}

struct ByHand(Vec<Fake<u64>>, bool);

impl Client for ByHand {
    type Answer = Vec<u64>;

    async fn call(&mut self, _: u64) -> Vec<u64> {
        let (nodes, waits) = (&self.0, self.1);
        let mut calls = Vec::with_capacity(nodes.len());
        for node in nodes {
            calls.push(timeout(TIMEOUT, async move {
                query(node.lease().await?, waits).await
            }));
        }
        let answers = join_all(calls).await.into_iter();
        answers
            .flat_map(|rows| rows.expect("in time").expect("rows"))
            .collect()
    }
}

#[cfg(test)]
mod tests {
    #[tokio::test]
    async fn the_contenders_agree() {
        super::comparison(40, true).await;
    }
}
