//! The labels that several metrics have.

use opentelemetry::KeyValue;

use crate::{NodeId, ShardId};

pub(crate) fn shard_label(shard: &ShardId) -> KeyValue {
    KeyValue::new("shard.id", shard.shared())
}

pub(crate) fn node_label(node: &NodeId) -> KeyValue {
    KeyValue::new("node.id", node.to_string())
}

pub(crate) fn status_label(status: &'static str) -> KeyValue {
    KeyValue::new("health.status", status)
}

pub(crate) fn reason_label(reason: &'static str) -> KeyValue {
    KeyValue::new("health.reason", reason)
}
