//! The counters and histograms of one meter.

use opentelemetry::metrics::{Counter, Histogram, Meter, UpDownCounter};

/// In milliseconds. The usual buckets start at 5, above most queries.
const BUCKETS: [f64; 15] = [
    0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 25.0, 50.0, 100.0, 250.0, 500.0, 1e3, 2.5e3, 5e3, 1e4,
];

const SIZES: [f64; 9] = [1.0, 2.0, 5.0, 10.0, 25.0, 50.0, 100.0, 250.0, 500.0];

pub(super) struct Instruments {
    pub(super) probe_latency: Histogram<f64>,
    pub(super) query_duration: Histogram<f64>,
    pub(super) batch_size: Histogram<u64>,
    pub(super) skipped: Counter<u64>,
    pub(super) recovered: Counter<u64>,
    pub(super) ejections: Counter<u64>,
    pub(super) errors: Counter<u64>,
    pub(super) retries: Counter<u64>,
    pub(super) hedges: Counter<u64>,
    pub(super) expired: Counter<u64>,
    pub(super) reruns: Counter<u64>,
    pub(super) settled: Counter<u64>,
    pub(super) waits: Counter<u64>,
    pub(super) waiting: UpDownCounter<i64>,
}

impl Instruments {
    pub(super) fn new(meter: &Meter) -> Self {
        let counter = |name: &'static str, about: &'static str| {
            meter.u64_counter(name).with_description(about).build()
        };
        let histogram = |name: &'static str, about: &'static str| {
            let histogram = meter.f64_histogram(name).with_description(about);
            histogram
                .with_unit("ms")
                .with_boundaries(BUCKETS.into())
                .build()
        };
        Self {
            probe_latency: histogram("shardis.health.probe.latency", "Time of a probe, in ms"),
            query_duration: histogram("shardis.query.duration", "Time of a query, in ms"),
            batch_size: meter
                .u64_histogram("shardis.loader.batch.size")
                .with_description("Loads in one query of a loader")
                .with_boundaries(SIZES.into())
                .build(),
            skipped: counter(
                "shardis.health.shard.skipped",
                "Shards that queries left out",
            ),
            recovered: counter("shardis.health.shard.recovered", "Outages that have ended"),
            ejections: counter(
                "shardis.health.node.ejections",
                "Ejections of serving nodes",
            ),
            errors: counter("shardis.shard.errors", "Attempts that failed or timed out"),
            retries: counter("shardis.query.retries", "Reads run again, on any node"),
            reruns: counter("shardis.transaction.reruns", "Transactions run again"),
            settled: counter(
                "shardis.transaction.settled",
                "Commits whose reply was lost or late",
            ),
            waits: counter("shardis.failover.waits", "Calls that needed a lost primary"),
            waiting: meter
                .i64_up_down_counter("shardis.failover.waiting")
                .with_description("Calls that wait for a primary")
                .build(),
            hedges: counter("shardis.query.hedges", "Hedges sent"),
            expired: counter(
                "shardis.queue.expired",
                "Calls that gave up waiting in a queue",
            ),
        }
    }
}
