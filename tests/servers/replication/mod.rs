//! Shards with replicas, on real replication.

mod mongo;
mod postgres;
mod redis;
mod swaps;

use std::{cell::Cell, time::Duration};

use futures::future::join_all;
use shardis::{Backend, Cluster, Error, HealthOptions, HealthReport, HealthStatus, PeriodicPolicy};
use shardis_harness::eventually;

use crate::support::*;

const LAG_LIMIT: Duration = Duration::from_millis(200);

/// One shard, `a`, with both of its nodes probed.
async fn pair<B: Backend>(primary: B, replica: B, options: HealthOptions) -> Cluster<B> {
    let cluster = Cluster::builder("orders")
        .shard("a", primary)
        .replica("a", replica)
        .timeout(DEADLINE)
        .health(PeriodicPolicy::new(options.lag_limit(LAG_LIMIT)))
        .build()
        .unwrap();
    cluster.probe_now().await;
    cluster
}

/// Probes until the replica's report is as wanted.
async fn replica_is<B: Backend>(
    cluster: &Cluster<B>,
    what: &str,
    wanted: impl Fn(&HealthReport) -> bool,
) -> HealthReport {
    let mut found = None;
    eventually(&format!("the replica is {what}"), async || {
        cluster.probe_now().await;
        let report = cluster.health().shard("a").unwrap().nodes()[1].clone();
        wanted(found.insert(report))
    })
    .await;
    found.unwrap()
}

fn level(report: &HealthReport) -> bool {
    report.status() == HealthStatus::Healthy && report.lag() == Some(Duration::ZERO)
}

fn late(report: &HealthReport) -> bool {
    report.status() == HealthStatus::Degraded && report.lag() > Some(LAG_LIMIT)
}

fn cut_off(report: &HealthReport) -> bool {
    report.status() == HealthStatus::Degraded
        && report.description().contains("its primary")
        && report.lag().is_none()
}

/// Runs `fault` amid eight readers, none of whose reads may fail. `read` returns the number of the
/// node that answered, which must be the primary before and the replica after.
async fn reads_survive(read: impl AsyncFn() -> Result<u32, Error>, fault: impl FnOnce()) {
    let served = [Cell::new(0), Cell::new(0)];
    let done = Cell::new(false);
    let reader = async || {
        while !done.get() {
            served[read().await.unwrap() as usize].update(|count| count + 1);
        }
    };
    let conductor = async {
        eventually("the primary serves", async || served[0].get() >= 100).await;
        served[1].set(0);
        fault();
        eventually("the replica serves", async || served[1].get() >= 100).await;
        done.set(true);
    };
    tokio::join!(join_all((0..8).map(|_| reader())), conductor);
}
