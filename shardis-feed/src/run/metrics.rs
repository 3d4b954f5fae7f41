//! A feed's metrics, and the feed as a monitor sees it.
//!
//! The counters are read from the feed's own totals. A meter that is added late then misses
//! nothing, and every series is there at zero, without which an alert would miss its first rise.

use std::sync::{Arc, Weak, atomic::Ordering::Relaxed};

use opentelemetry::{
    KeyValue,
    metrics::{AsyncInstrument, Meter},
};
use shardis_core::MonitoredFeed;

use super::Context;
use crate::{StreamHealth, health::Counts, lane::Lane};

type Count = fn(&Counts) -> u64;

#[rustfmt::skip]
const COUNTERS: [(&str, &str, Count); 8] = [
    ("shardis.feed.events", "Changes and scanned documents read", |n| n.events),
    ("shardis.feed.retry_failures", "Attempts that failed and may be retried", |n| n.retry_failures),
    ("shardis.feed.recoveries", "First events after an outage", |n| n.recoveries),
    ("shardis.feed.duplicates", "Events dropped as duplicates", |n| n.duplicates),
    ("shardis.feed.gaps", "Lost histories and invalidated streams", |n| n.gaps),
    ("shardis.feed.silences", "Long times between two events", |n| n.silences),
    ("shardis.feed.rescans", "Rescans begun", |n| n.rescans),
    ("shardis.feed.restarts", "Subscriptions renewed by the supervisor", |n| n.restarts),
];
/// In milliseconds.
const BUCKETS: [f64; 11] = [1., 2.5, 5., 10., 25., 50., 100., 250., 500., 1e3, 5e3];

impl MonitoredFeed for Context {
    fn name(&self) -> &str {
        &self.name
    }

    fn health_json(&self) -> String {
        // Texts and numbers under fixed names cannot fail to serialize.
        serde_json::to_string(&self.health()).unwrap_or_default()
    }

    fn trouble(&self) -> Option<String> {
        let health = self.health();
        (!health.status().serves()).then(|| health.description().to_owned())
    }

    fn has_stopped(&self) -> bool {
        self.stop.is_cancelled()
    }

    fn retire(&self) {
        self.is_replaced.store(true, Relaxed);
    }

    fn report_to(self: Arc<Self>, meter: &Meter) {
        count_streams(&self, meter);
        gauge_feed(&self, meter);
        gauge_streams(&self, meter);
        watch_store(&self, meter);
    }
}

fn count_streams(feed: &Arc<Context>, meter: &Meter) {
    for (name, about, count) in COUNTERS {
        let counter = meter.u64_observable_counter(name).with_description(about);
        let read =
            move |lane: &Lane| vec![(lane.read(|state| count(&state.vitals.counts)), vec![])];
        counter.with_callback(per_shard(feed, read)).build();
    }
    let endings = |lane: &Lane| {
        let counts = lane.read(|state| state.vitals.counts);
        let reason = |reason| vec![KeyValue::new("terminal.reason", reason)];
        vec![
            (counts.max_retries, reason("max_retries")),
            (counts.non_retryable, reason("non_retryable")),
        ]
    };
    meter
        .u64_observable_counter("shardis.feed.terminal_errors")
        .with_description("Streams that an error has ended")
        .with_callback(per_shard(feed, endings))
        .build();
}

fn gauge_feed(feed: &Arc<Context>, meter: &Meter) {
    meter
        .u64_observable_gauge("shardis.feed.status")
        .with_description("1, with the feed's present status")
        .with_callback(while_shown(feed, |feed, gauge| {
            let status = KeyValue::new("health.status", feed.health().status().as_str());
            gauge.observe(1, &[&labels(feed)[..], &[status]].concat());
        }))
        .build();
    meter
        .f64_observable_gauge("shardis.feed.lag")
        .with_description("How far the consumer is behind the shard, in seconds")
        .with_unit("s")
        .with_callback(while_shown(feed, |feed, gauge| {
            // A shard that is not held has a lag only if the feed has paused or stopped.
            let is_ours = |one: &&StreamHealth| one.status().is_some() || !one.lag().is_zero();
            for stream in feed.health().streams().iter().filter(is_ours) {
                let shard = KeyValue::new("shard.id", stream.shard().to_string());
                let labels = [&labels(feed)[..], &[shard]].concat();
                gauge.observe(stream.lag().as_secs_f64(), &labels);
            }
        }))
        .build();
}

fn gauge_streams(feed: &Arc<Context>, meter: &Meter) {
    let status = |health: StreamHealth| {
        let status = KeyValue::new("health.status", health.status()?.as_str());
        let reason = KeyValue::new("health.reason", health.reason()?.as_str());
        Some((1, vec![status, reason]))
    };
    meter
        .u64_observable_gauge("shardis.feed.stream.status")
        .with_description("1, with the stream's present status and reason")
        .with_callback(per_shard(feed, move |lane| {
            Vec::from_iter(status(lane.health()))
        }))
        .build();
}

fn watch_store(feed: &Arc<Context>, meter: &Meter) {
    let counter = |name: &'static str, about: &'static str, read: fn(&Context) -> u64| {
        let weak = Arc::downgrade(feed);
        let counter = meter.u64_observable_counter(name).with_description(about);
        let counter = counter.with_callback(move |counter| {
            if let Some(feed) = weak.upgrade() {
                counter.observe(read(&feed), &labels(&feed));
            }
        });
        counter.build();
    };
    counter("shardis.feed.checkpoints", "Checkpoints saved", |feed| {
        feed.store.checkpoints.load(Relaxed)
    });
    counter(
        "shardis.feed.checkpoint.errors",
        "Calls to the checkpoint store that failed",
        |feed| feed.store.errors.load(Relaxed),
    );
    let latency = meter
        .f64_histogram("shardis.feed.checkpoint.latency")
        .with_description("Time to save a checkpoint, in ms")
        .with_unit("ms")
        .with_boundaries(BUCKETS.into());
    feed.store.time_checkpoints(latency.build(), labels(feed));
}

fn labels(feed: &Context) -> [KeyValue; 2] {
    [
        KeyValue::new("feed", feed.name.clone()),
        KeyValue::new("cluster", feed.subject.cluster.clone()),
    ]
}

/// A callback cannot be unregistered, so it must not keep the feed alive, or speak over its successor.
fn while_shown<T, R>(feed: &Arc<Context>, report: R) -> impl Fn(&dyn AsyncInstrument<T>) + use<T, R>
where
    R: Fn(&Context, &dyn AsyncInstrument<T>),
{
    let weak: Weak<Context> = Arc::downgrade(feed);
    move |instrument| {
        if let Some(feed) = weak.upgrade().filter(|it| !it.is_replaced.load(Relaxed)) {
            report(&feed, instrument);
        }
    }
}

fn per_shard<T, R>(feed: &Arc<Context>, read: R) -> impl Fn(&dyn AsyncInstrument<T>) + use<T, R>
where
    R: Fn(&Lane) -> Vec<(T, Vec<KeyValue>)>,
{
    while_shown(feed, move |feed, instrument| {
        for lane in feed.lanes() {
            for (value, mut more) in read(&lane) {
                more.extend(labels(feed));
                more.push(KeyValue::new("shard.id", lane.shard.to_string()));
                instrument.observe(value, &more);
            }
        }
    })
}
