//! Turning health reports into the rows of a snapshot.

use std::collections::HashMap;

use shardis_core::{ClusterHealth, HealthReport, HealthStatus, NodeId, ShardHealth, text};

use super::snapshot::{LONGEST_DETAIL, Row};

/// Each node's total of failures at one moment, by cluster.
#[derive(Default)]
pub(super) struct Tally(HashMap<String, HashMap<NodeId, u64>>);

impl Tally {
    /// A row per shard with its failures since this tally, and the tally to keep once those rows
    /// are delivered.
    pub(super) fn rows_since(&self, clusters: &[ClusterHealth]) -> (Vec<Row>, Self) {
        let (mut rows, mut next) = (Vec::new(), Self::default());
        for cluster in clusters {
            let before = self.0.get(cluster.name());
            let after = next.0.entry(cluster.name().to_owned()).or_default();
            for shard in cluster.shards() {
                let mut errors = 0_u64;
                for node in shard.nodes() {
                    let total = node.total_failures();
                    let told = before.and_then(|totals| totals.get(node.node()));
                    // A total that has fallen is that of a replacement, which began at zero.
                    let new = told.and_then(|told| total.checked_sub(*told));
                    errors = errors.saturating_add(new.unwrap_or(total));
                    after.insert(node.node().clone(), total);
                }
                rows.push(row(cluster.name(), shard, errors));
            }
        }
        (rows, next)
    }
}

fn row(cluster: &str, shard: &ShardHealth, errors: u64) -> Row {
    let nodes = shard.nodes();
    let first = |status| nodes.iter().find(|node| node.status() == status);
    let worst = first(HealthStatus::Unhealthy).or_else(|| first(HealthStatus::Degraded));
    // The shard's outage began when its last node fell.
    let outage = nodes.iter().map(HealthReport::outage).min().flatten();
    Row {
        cluster: cluster.to_owned(),
        shard: shard.id().to_string(),
        status: shard.status().into(),
        errors,
        reason: worst.map(|node| node.reason().to_string()),
        detail: worst.map(|node| match nodes.len() {
            1 => shorten(node.description()),
            _ => shorten(&format!("{}: {}", node.node(), node.description())),
        }),
        outage_ms: outage.map(|outage| outage.as_millis() as u64),
    }
}

fn shorten(description: &str) -> String {
    let mut line = text::cause(description);
    if line.len() > LONGEST_DETAIL {
        line.truncate(line.floor_char_boundary(LONGEST_DETAIL - '…'.len_utf8()));
        line.push('…');
    }
    line
}
