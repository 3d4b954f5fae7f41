//! The metrics that are read from a cluster's health when they are collected.
//!
//! They are not in `telemetry`, which health records to and so must lie below it.

use std::sync::Weak;

use opentelemetry::{
    KeyValue,
    metrics::{AsyncInstrument, Meter},
};

use crate::{
    ClusterHealth, HealthReport, Monitored,
    telemetry::{
        Telemetry,
        labels::{node_label, reason_label, shard_label, status_label},
    },
};

/// A value, and its labels beside the cluster's.
type Point<T> = (T, Vec<KeyValue>);

impl Telemetry {
    /// Has this meter read the gauges from `source`, for as long as that lives.
    pub fn add_gauges(&self, meter: &Meter, source: &Weak<dyn Monitored>) {
        register(meter, self.cluster_label(), source);
    }
}

fn register(meter: &Meter, cluster: &KeyValue, source: &Weak<dyn Monitored>) {
    let gauge =
        |name: &'static str, about: &'static str, read: fn(&ClusterHealth) -> Vec<Point<u64>>| {
            let gauge = meter.u64_observable_gauge(name).with_description(about);
            gauge.with_callback(callback(cluster, source, read)).build();
        };
    gauge(
        "shardis.health.unhealthy.count",
        "Shards that are unhealthy now",
        |health| {
            let down = health
                .shards()
                .iter()
                .filter(|shard| !shard.status().serves());
            vec![(down.count() as u64, Vec::new())]
        },
    );
    gauge(
        "shardis.health.shard.status",
        "1, with the shard's present status",
        |health| {
            let shards = health.shards().iter();
            shards
                .map(|s| {
                    (
                        1,
                        vec![shard_label(s.id()), status_label(s.status().as_str())],
                    )
                })
                .collect()
        },
    );
    gauge(
        "shardis.health.node.status",
        "1, with the node's present status and reason",
        |health| {
            per_node(health, |node, labels| {
                let reason = reason_label(node.reason().as_str());
                labels.extend([status_label(node.status().as_str()), reason]);
                Some(1)
            })
        },
    );
    gauge(
        "shardis.calls.in_flight",
        "Calls running on the node",
        |health| per_node(health, |node, _| Some(node.load().in_flight() as u64)),
    );
    gauge(
        "shardis.queue.depth",
        "Calls waiting for the node",
        |health| per_node(health, |node, _| Some(node.load().queued() as u64)),
    );
    gauge(
        "shardis.build.info",
        "1, with the version of shardis",
        |_| vec![(1, vec![KeyValue::new("version", env!("CARGO_PKG_VERSION"))])],
    );

    let lags = |health: &_| per_node(health, |node, _| Some(node.lag()?.as_secs_f64()));
    let lag = meter
        .f64_observable_gauge("shardis.replica.lag")
        .with_unit("s");
    let lag = lag.with_description("How far the replica is behind its primary, in seconds");
    lag.with_callback(callback(cluster, source, lags)).build();
}

/// A callback cannot be unregistered, so it must not keep the cluster alive.
fn callback<T>(
    cluster: &KeyValue,
    source: &Weak<dyn Monitored>,
    read: fn(&ClusterHealth) -> Vec<Point<T>>,
) -> impl Fn(&dyn AsyncInstrument<T>) + use<T> {
    let (cluster, source) = (cluster.clone(), source.clone());
    move |gauge| {
        for (value, mut labels) in source
            .upgrade()
            .iter()
            .flat_map(|live| read(&live.health()))
        {
            labels.push(cluster.clone());
            gauge.observe(value, &labels);
        }
    }
}

fn per_node<T>(
    health: &ClusterHealth,
    value: impl Fn(&HealthReport, &mut Vec<KeyValue>) -> Option<T>,
) -> Vec<Point<T>> {
    let point = |node: &HealthReport| {
        let mut labels = vec![shard_label(node.node().shard()), node_label(node.node())];
        Some((value(node, &mut labels)?, labels))
    };
    health
        .shards()
        .iter()
        .flat_map(|shard| shard.nodes())
        .filter_map(point)
        .collect()
}
