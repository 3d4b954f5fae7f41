//! Building clusters, and reading their health and their errors.

use std::time::Duration;

use shardis::{
    Backend, Cluster, Coverage, Error, Gap, HealthOptions, HealthReport, HealthStatus,
    PeriodicPolicy,
};
use shardis_harness::eventually;

/// The deadline of calls that should never reach it.
pub(crate) const DEADLINE: Duration = Duration::from_secs(60);
/// The deadline of calls that should reach it.
pub(crate) const SHORT: Duration = Duration::from_millis(100);
/// Longer than any test.
pub(crate) const NEVER: Duration = Duration::from_secs(3600);
/// More than a slow machine needs, and less than [`DEADLINE`] or any driver's own timeout.
const PROMPT: Duration = Duration::from_secs(15);

/// Probes only when there is a reason to, so that a test's own call is the first to meet a fault.
pub(crate) fn options() -> HealthOptions {
    HealthOptions::responsive()
        .probe_interval(NEVER)
        .probe_timeout(PROMPT)
        .cooldown(Duration::from_millis(50))
        .max_cooldown(Duration::from_millis(200))
}

/// A cluster whose shards are named `a`, `b` and so on.
pub(crate) fn build<B: Backend>(
    nodes: impl IntoIterator<Item = B>,
    options: HealthOptions,
) -> Cluster<B> {
    let mut builder = Cluster::builder("orders").timeout(DEADLINE);
    for (id, node) in ["a", "b", "c", "d"].into_iter().zip(nodes) {
        builder = builder.shard(id, node);
    }
    builder
        .health(PeriodicPolicy::new(options))
        .build()
        .unwrap()
}

/// As [`build`], once every node has been probed and no probe is running.
pub(crate) async fn probed<B: Backend>(nodes: impl IntoIterator<Item = B>) -> Cluster<B> {
    let cluster = build(nodes, options());
    cluster.probe_now().await;
    cluster
}

pub(crate) fn report<B: Backend>(cluster: &Cluster<B>, shard: &str) -> HealthReport {
    cluster.health().shard(shard).unwrap().nodes()[0].clone()
}

/// Waits for the cluster to find out by itself that `shard` has this status.
pub(crate) async fn becomes<B: Backend>(cluster: &Cluster<B>, shard: &str, status: HealthStatus) {
    let what = format!("shard {shard} is {status}");
    eventually(&what, async || report(cluster, shard).status() == status).await;
}

/// Probes until `shard` is ejected.
pub(crate) async fn eject<B: Backend>(cluster: &Cluster<B>, shard: &str) -> HealthReport {
    eventually("the shard is ejected", async || {
        cluster.probe_now().await;
        !report(cluster, shard).status().serves()
    })
    .await;
    report(cluster, shard)
}

#[track_caller]
pub(crate) fn assert_never_blamed<B: Backend>(cluster: &Cluster<B>, shard: &str) {
    let report = report(cluster, shard);
    assert!(report.status().serves(), "{report:?}");
    assert_eq!(report.last_error(), None, "{report:?}");
}

/// Fails unless `call` ends well before its deadline.
pub(crate) async fn promptly<T>(call: impl Future<Output = T>) -> T {
    let result = tokio::time::timeout(PROMPT, call).await;
    result.expect("the call should not have waited")
}

#[track_caller]
pub(crate) fn only_gap<'a>(coverage: &'a Coverage, shard: &str) -> &'a Gap {
    match coverage.missing() {
        [gap] if gap.shard().as_str() == shard => gap,
        _ => panic!("only {shard} should be missing: {coverage}"),
    }
}

#[track_caller]
pub(crate) fn assert_says(text: impl ToString, words: &str) {
    let text = text.to_string();
    assert!(text.contains(words), "`{words}` is not in: {text}");
}

/// Every way in which an error can be printed.
pub(crate) fn printed(error: &Error) -> String {
    let mut text = format!("{error} {error:?}");
    let mut source = std::error::Error::source(error);
    while let Some(cause) = source {
        text += &format!(" {cause} {cause:?}");
        source = cause.source();
    }
    text
}

macro_rules! assert_kind {
    ($error:expr, $kind:ident) => {{
        let error = &$error;
        assert!(
            matches!(error.kind(), shardis::ErrorKind::$kind { .. }),
            "expected {}, and got {:?}: {error}",
            stringify!($kind),
            error.kind(),
        );
    }};
}

pub(crate) use assert_kind;
