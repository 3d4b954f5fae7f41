//! Metric values, span trees and logs, through the SDK's in-memory exporters.

use std::{collections::BTreeMap, time::Duration};

use futures::join;
use opentelemetry::{KeyValue, metrics::MeterProvider, trace::TracerProvider};
use opentelemetry_sdk::{
    metrics::{
        InMemoryMetricExporter, SdkMeterProvider,
        data::{AggregatedMetrics, MetricData},
    },
    trace::{InMemorySpanExporter, SdkTracerProvider, SpanData},
};
use shardis::{
    Availability, Cluster, ClusterBuilder, Fault, Hedge, ProbeOutcome, Role, Routing,
    testing::{Fake, Step},
};
use tokio::time::sleep;
use tracing_subscriber::{Layer, Registry, filter::filter_fn, layer::SubscriberExt};

const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

/// Shard `a` with a replica, and shard `b` with none.
pub(crate) struct Stage {
    pub(crate) cluster: Cluster<Fake<u32>>,
    a: Fake<u32>,
    b: Fake<u32>,
}

impl Stage {
    pub(crate) fn new(
        set: impl FnOnce(ClusterBuilder<Fake<u32>>) -> ClusterBuilder<Fake<u32>>,
    ) -> Self {
        let [a, replica, b] = [[0], [0], [1]].map(Fake::new);
        replica.probe_as(
            ProbeOutcome::healthy()
                .with_role(Role::Replica)
                .with_lag(ms(1500)),
        );
        let builder = Cluster::builder("orders")
            .routing(Routing::modulo())
            .shard("a", a.clone())
            .replica("a", replica)
            .shard("b", b.clone())
            .availability(Availability::best_effort())
            .max_in_flight(1)
            .queue_timeout(ms(20));
        let cluster = set(builder).build().unwrap();
        Self { cluster, a, b }
    }

    async fn ask(&self) {
        self.cluster.all().rows(|db| db.fetch_all()).await.unwrap();
    }

    /// One complete answer, and then five partial ones and an error while `b` is down.
    pub(crate) async fn outage(&self) {
        sleep(ms(1)).await;
        self.ask().await;
        self.b.refuse();
        for _ in 0..5 {
            self.ask().await;
        }
        let by_key = self.cluster.key(&1).read(|db| db.fetch_all());
        by_key.await.unwrap_err();
    }

    /// Two failed trials, and then `b` is back.
    pub(crate) async fn recovery(&self) {
        sleep(ms(1000)).await;
        self.b.answer();
        sleep(ms(2000)).await;
    }

    /// A retry, a hedge, and a call that waits in vain behind one that times out.
    pub(crate) async fn strain(&self) {
        let key = |key: u32| self.cluster.key(&key).timeout(ms(50));
        self.a.script([Step::fail(Fault::Transient), Step::hang()]);
        key(0).read(|db| db.fetch_all()).await.unwrap();
        key(0)
            .hedge(Hedge::After(ms(5)))
            .read(|db| db.fetch_all())
            .await
            .unwrap();
        self.b.script([Step::hang()]);
        let (first, second) = join!(
            key(1).read(|db| db.fetch_all()),
            key(1).read(|db| db.fetch_all())
        );
        assert!(first.is_err() && second.is_err());
    }
}

struct Metrics(SdkMeterProvider, InMemoryMetricExporter);

impl Metrics {
    fn new() -> Self {
        let exporter = InMemoryMetricExporter::default();
        let provider = SdkMeterProvider::builder().with_periodic_exporter(exporter.clone());
        Self(provider.build(), exporter)
    }

    /// A metric's series as `labels=value`, in order; a histogram's value is its count.
    fn read(&self, name: &str) -> Vec<String> {
        self.1.reset();
        self.0.force_flush().unwrap();
        let exports = self.1.get_finished_metrics().unwrap();
        let metrics = exports
            .iter()
            .flat_map(|all| all.scope_metrics())
            .flat_map(|scope| scope.metrics());
        let mut series = Vec::new();
        macro_rules! add {
            ($data:ident, $value:ident) => {
                series.extend(
                    $data
                        .data_points()
                        .map(|p| format!("{}={}", labels(p.attributes()), p.$value())),
                )
            };
        }
        for metric in metrics.filter(|metric| metric.name() == name) {
            match metric.data() {
                AggregatedMetrics::U64(MetricData::Sum(data)) => add!(data, value),
                AggregatedMetrics::I64(MetricData::Sum(data)) => add!(data, value),
                AggregatedMetrics::U64(MetricData::Gauge(data)) => add!(data, value),
                AggregatedMetrics::F64(MetricData::Gauge(data)) => add!(data, value),
                AggregatedMetrics::F64(MetricData::Histogram(data)) => {
                    assert_eq!(metric.unit(), "ms");
                    add!(data, count);
                }
                AggregatedMetrics::U64(MetricData::Histogram(data)) => add!(data, count),
                other => panic!("{other:?}"),
            }
        }
        series.sort();
        series
    }
}

/// The labels other than the cluster's, which every series must have.
fn labels<'a>(labels: impl Iterator<Item = &'a KeyValue>) -> String {
    let mut labels: BTreeMap<_, _> = labels.map(|l| (l.key.as_str(), l.value.as_str())).collect();
    assert_eq!(labels.remove("cluster").as_deref(), Some("orders"));
    let labels: Vec<_> = labels
        .iter()
        .map(|(key, value)| format!("{key}:{value}"))
        .collect();
    labels.join(" ")
}

#[tokio::test(start_paused = true)]
async fn metrics_follow_an_outage_and_its_recovery() {
    let metrics = Metrics::new();
    let stage = Stage::new(|builder| builder.meter(metrics.0.meter("test")));
    let read = |name: &str| metrics.read(&format!("shardis.{name}"));

    stage.outage().await;
    assert_eq!(read("health.unhealthy.count"), ["=1"]);
    assert_eq!(
        read("health.shard.skipped"),
        ["reason:unhealthy shard.id:b=3"]
    );
    assert_eq!(read("shard.errors"), ["error.class:node shard.id:b=3"]);
    assert_eq!(
        read("query.duration"),
        [
            "outcome:complete=1",
            "outcome:failed=1",
            "outcome:partial=5"
        ]
    );
    assert_eq!(
        read("health.shard.status"),
        [
            "health.status:healthy shard.id:a=1",
            "health.status:unhealthy shard.id:b=1"
        ]
    );
    assert_eq!(
        read("health.node.status")[0],
        "health.reason:failing health.status:unhealthy node.id:b shard.id:b=1"
    );
    assert!(read("health.shard.recovered").is_empty());

    stage.recovery().await;
    assert_eq!(read("health.unhealthy.count"), ["=0"]);
    assert_eq!(read("health.shard.recovered"), ["shard.id:b=1"]);
    assert_eq!(
        read("health.node.ejections"),
        ["health.reason:failing node.id:b shard.id:b=1"]
    );
    assert_eq!(
        read("health.probe.latency"),
        [
            "health.status:healthy shard.id:a=2",
            "health.status:healthy shard.id:b=3",
            "health.status:unhealthy shard.id:b=2"
        ]
    );
    assert!(
        read("health.node.status")
            .iter()
            .all(|series| series.contains("status:healthy"))
    );
    assert_eq!(read("replica.lag"), ["node.id:a/1 shard.id:a=1.5"]);
    assert_eq!(
        read("build.info"),
        [format!("version:{}=1", env!("CARGO_PKG_VERSION"))]
    );
    assert_eq!(stage.cluster.totals().partial(), 5);

    drop(stage);
    assert!(
        read("health.unhealthy.count").is_empty(),
        "a gauge must not keep its cluster alive"
    );
}

#[tokio::test(start_paused = true)]
async fn metrics_show_retries_hedges_and_queues() {
    let metrics = Metrics::new();
    let stage = Stage::new(|builder| builder.meter(metrics.0.meter("test")));
    let read = |name: &str| metrics.read(&format!("shardis.{name}"));
    let meanwhile = async {
        sleep(ms(17)).await;
        ["calls.in_flight", "queue.depth"].map(|name| read(name).pop().unwrap())
    };
    let ((), busy) = join!(stage.strain(), meanwhile);
    assert_eq!(busy, ["node.id:b shard.id:b=1"; 2]);
    assert_eq!(
        [read("query.retries"), read("query.hedges")],
        [["shard.id:a=1"]; 2]
    );
    assert_eq!(read("queue.expired"), ["shard.id:b=1"]);
    assert_eq!(
        read("shard.errors"),
        [
            "error.class:overloaded shard.id:b=1",
            "error.class:timeout shard.id:b=1",
            "error.class:transient shard.id:a=1"
        ]
    );
}

fn field(span: &SpanData, name: &str) -> String {
    let found = span
        .attributes
        .iter()
        .rfind(|field| field.key.as_str() == name);
    found
        .map(|field| field.value.to_string())
        .unwrap_or_default()
}

/// Exports this thread's spans, beside `layer`, for as long as the guard is held.
fn export_spans(layer: impl Layer<Registry> + Send + Sync) -> (InMemorySpanExporter, impl Sized) {
    // While only one subscriber exists, tracing lets whichever thread first reaches a span decide
    // for all, and that may be the thread of another test.
    let second = tracing::Dispatch::new(tracing_subscriber::registry());
    let exporter = InMemorySpanExporter::default();
    let provider = SdkTracerProvider::builder()
        .with_simple_exporter(exporter.clone())
        .build();
    let subscriber = tracing_subscriber::registry()
        .with(layer)
        .with(tracing_opentelemetry::layer().with_tracer(provider.tracer("test")));
    let guard = tracing::subscriber::set_default(subscriber);
    (exporter, (guard, provider, second))
}

#[tokio::test(start_paused = true)]
async fn each_query_has_a_span_with_its_attempts_and_each_change_one_log_event() {
    let log = tempfile::NamedTempFile::new().unwrap();
    let (exporter, _guard) =
        export_spans(tracing_subscriber::fmt::layer().with_writer(log.reopen().unwrap()));

    let stage = Stage::new(|builder| builder);
    stage.outage().await;
    stage.recovery().await;
    stage.strain().await;

    let spans = exporter.get_finished_spans().unwrap();
    let queries: Vec<_> = spans
        .iter()
        .filter(|span| span.name == "shardis.query")
        .collect();
    let tree = |query: &&SpanData| {
        let children = spans
            .iter()
            .filter(|span| span.parent_span_id == query.span_context.span_id());
        let mut attempts: Vec<_> = children
            .map(|c| format!("{} {}", field(c, "node.id"), field(c, "outcome")))
            .collect();
        attempts.sort();
        format!("{}: {}", field(query, "outcome"), attempts.join(", "))
    };
    let (failing, skipping) = ("partial: a ok, b node", "partial: a ok");
    assert_eq!(
        queries.iter().map(tree).collect::<Vec<_>>(),
        [
            "complete: a ok, b ok",
            failing,
            failing,
            failing,
            skipping,
            skipping,
            "failed: ",
            "complete: a transient, a/1 ok",
            "complete: a cancelled, a/1 ok",
            "failed: ",
            "failed: b timeout",
        ]
    );
    assert_eq!(
        field(queries[1], "coverage"),
        "1 of 2 shards answered: b failed (connection refused)"
    );
    assert_eq!(
        [
            field(queries[6], "cluster"),
            field(queries[6], "error.type")
        ],
        ["orders", "shard_unavailable"]
    );

    let log = std::fs::read_to_string(log).unwrap();
    let lines: Vec<_> = log
        .lines()
        .filter(|line| line.contains("shardis::"))
        .collect();
    assert_eq!(
        lines.len(),
        5,
        "three nodes come up, and one goes down and comes back: {log}"
    );
    assert!(
        lines[3].contains("WARN")
            && lines[3].contains("b: healthy -> unhealthy (connection refused)")
    );
}

#[tokio::test(start_paused = true)]
async fn a_replacement_that_is_dead_too_is_no_recovery() {
    let metrics = Metrics::new();
    let stage = Stage::new(|builder| builder.meter(metrics.0.meter("test")));
    stage.outage().await;
    stage.cluster.replace_node("b", stage.b.clone()).unwrap();
    stage.recovery().await;
    assert_eq!(
        metrics.read("shardis.health.shard.recovered"),
        ["shard.id:b=1"]
    );
}

#[tokio::test(start_paused = true)]
async fn a_read_that_an_ejection_ends_counts_as_an_error() {
    let metrics = Metrics::new();
    let stage = Stage::new(|builder| builder.meter(metrics.0.meter("test")));
    stage.b.hang();
    stage
        .cluster
        .key(&1)
        .read(|db| db.fetch_all())
        .await
        .unwrap_err();
    assert_eq!(
        metrics.read("shardis.shard.errors"),
        ["error.class:node shard.id:b=1"]
    );
}

#[tokio::test(start_paused = true)]
async fn a_filter_can_take_the_attempts_without_their_query() {
    let (exporter, _guard) = export_spans(filter_fn(|span| span.name() == "shardis.attempt"));
    let stage = Stage::new(|builder| builder);
    stage.cluster.all().rows(|db| db.fetch_all()).await.unwrap();
    let spans = exporter.get_finished_spans().unwrap();
    let names: Vec<_> = spans.iter().map(|span| &*span.name).collect();
    assert_eq!(names, ["shardis.attempt"; 2]);
}

#[tokio::test(start_paused = true)]
async fn calls_that_wait_for_a_primary_show_in_metrics_and_spans() {
    let (metrics, (spans, _guard)) = (
        Metrics::new(),
        export_spans(tracing_subscriber::layer::Identity::new()),
    );
    let stage = Stage::new(|it| it.failover_window(ms(5000)).meter(metrics.0.meter("test")));
    stage.b.refuse();
    let meanwhile = async {
        sleep(ms(500)).await;
        assert_eq!(metrics.read("shardis.failover.waiting"), ["shard.id:b=1"]);
        stage.b.answer();
    };
    join!(stage.cluster.key(&1).write(|db| db.insert([7])), meanwhile)
        .0
        .unwrap();
    assert_eq!(metrics.read("shardis.failover.waiting"), ["shard.id:b=0"]);
    assert_eq!(
        metrics.read("shardis.failover.waits"),
        ["outcome:resumed shard.id:b=1"]
    );
    let spans = spans.get_finished_spans().unwrap();
    let wait = spans
        .iter()
        .find(|span| span.name == "shardis.failover_wait");
    assert_eq!(field(wait.unwrap(), "outcome"), "resumed");
}

#[tokio::test]
#[ignore = "needs Postgres"]
async fn reruns_and_settled_commits_show_in_metrics_and_spans() {
    let (metrics, (spans, _guard)) = (
        Metrics::new(),
        export_spans(tracing_subscriber::layer::Identity::new()),
    );
    let server = shardis_harness::PostgresServer::start().await;
    let proxy = &server.proxy().await;
    let node = shardis::postgres::Postgres::new(server.url_via(proxy)).unwrap();
    let cluster = Cluster::builder("orders")
        .shard("a", node)
        .meter(metrics.0.meter("test"));
    let (cluster, mut runs) = (cluster.timeout(ms(60_000)).build().unwrap(), 0);
    shardis::postgres::init(&cluster).await.unwrap();
    let transaction = cluster.key(&1).transaction(|mut tx| {
        runs += 1;
        let sql = if runs == 1 {
            "do $$ begin raise deadlock_detected; end $$"
        } else {
            "select"
        };
        async move {
            sqlx::query(sql).execute(&mut *tx).await?;
            proxy.cut_reply_to("COMMIT", 0);
            Ok::<_, Box<dyn std::error::Error + Send + Sync>>(())
        }
    });
    transaction.await.unwrap();
    assert_eq!(
        metrics.read("shardis.transaction.reruns"),
        ["error.class:transient shard.id:a=1"]
    );
    assert_eq!(
        metrics.read("shardis.transaction.settled"),
        ["outcome:committed shard.id:a=1"]
    );
    let spans = spans.get_finished_spans().unwrap();
    let query = spans
        .iter()
        .rfind(|span| span.name == "shardis.query")
        .unwrap();
    assert_eq!(
        [field(query, "reruns"), field(query, "settled")],
        ["1", "committed"]
    );
}

#[tokio::test(start_paused = true)]
async fn each_load_is_a_query_and_their_batch_has_a_span_that_links_to_them() {
    let (metrics, (spans, _guard)) = (
        Metrics::new(),
        export_spans(tracing_subscriber::layer::Identity::new()),
    );
    let stage = Stage::new(|it| it.meter(metrics.0.meter("test")));
    stage.b.delay(ms(2));
    let loader = stage
        .cluster
        .loader(|row: &u32| *row, |db, _| db.fetch_all());
    let _ = join!(loader.load(1), loader.load(3), loader.load(5));
    assert_eq!(
        metrics.read("shardis.query.duration"),
        ["outcome:complete=3"]
    );
    assert_eq!(metrics.read("shardis.loader.batch.size"), ["=2"]);
    let spans = spans.get_finished_spans().unwrap();
    let batch = spans
        .iter()
        .find(|span| span.name == "shardis.batch")
        .unwrap();
    assert_eq!(
        (field(batch, "loads").as_str(), batch.links.len()),
        ("2", 2)
    );
    let is_child = |span: &&SpanData| span.parent_span_id == batch.span_context.span_id();
    assert_eq!(field(spans.iter().find(is_child).unwrap(), "node.id"), "b");
}
