//! A feed that reports whatever it is told to.

use std::sync::{Arc, Mutex};

use opentelemetry::{KeyValue, metrics::Meter};
use serde_json::{Value, json};
use shardis::monitor::{Affects, Monitor};
use shardis_core::MonitoredFeed;

pub(super) struct Puppet {
    name: String,
    pub(super) health: Mutex<Value>,
}

impl Puppet {
    /// A healthy feed with one stream.
    pub(super) fn new(name: &str) -> Arc<Self> {
        let health = json!({
            "name": name, "cluster": "orders", "instance": "pod-1-9f3a61c2", "status": "healthy",
            "description": "all is well", "store_error": null, "lag_ms": 40.0,
            "events_per_second": 12.5, "streams": [stream("a", json!({}))],
        });
        Arc::new(Self {
            name: name.to_owned(),
            health: Mutex::new(health),
        })
    }

    pub(super) fn watched(monitor: &Monitor, name: &str, affects: Affects) -> Arc<Self> {
        let puppet = Self::new(name);
        let feed: Arc<dyn MonitoredFeed> = puppet.clone();
        monitor.watch_feed(feed, affects).unwrap();
        puppet
    }

    /// Replaces these fields of its health.
    pub(super) fn set(&self, fields: Value) {
        overlay(&mut self.health.lock().unwrap(), fields);
    }
}

impl MonitoredFeed for Puppet {
    fn name(&self) -> &str {
        &self.name
    }

    fn has_stopped(&self) -> bool {
        false
    }

    fn health_json(&self) -> String {
        self.health.lock().unwrap().to_string()
    }

    fn trouble(&self) -> Option<String> {
        let health = self.health.lock().unwrap();
        let why = health["description"].as_str()?;
        (health["status"] == "unhealthy").then(|| why.to_owned())
    }

    fn report_to(self: Arc<Self>, meter: &Meter) {
        let events = meter.u64_counter("shardis.feed.events").build();
        events.add(7, &[KeyValue::new("feed", self.name.clone())]);
    }
}

/// A healthy stream, but for these fields.
pub(super) fn stream(shard: &str, fields: Value) -> Value {
    let mut stream = json!({
        "shard": shard, "phase": "active", "status": "healthy", "reason": "healthy",
        "consecutive_failures": 0, "last_success_unix_ms": null, "last_failure_unix_ms": null,
        "last_error": null, "outage_since_unix_ms": null,
        "last_outage_start_unix_ms": null, "last_outage_end_unix_ms": null,
        "lag_ms": 40.0, "lagging": false, "stale": false, "events": 48_213,
        "events_per_second": 1.5, "unacknowledged": 0,
    });
    overlay(&mut stream, fields);
    stream
}

fn overlay(object: &mut Value, fields: Value) {
    for (key, value) in fields.as_object().unwrap() {
        object[key] = value.clone();
    }
}
