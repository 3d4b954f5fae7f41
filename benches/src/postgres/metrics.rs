//! What metrics cost a point read.

use std::time::Duration;

use opentelemetry_sdk::error::OTelSdkResult;
use opentelemetry_sdk::metrics::data::ResourceMetrics;
use opentelemetry_sdk::metrics::exporter::PushMetricExporter;
use opentelemetry_sdk::metrics::{SdkMeterProvider, Temporality};
use shardis::opentelemetry::metrics::MeterProvider;
use tokio::sync::mpsc::{UnboundedSender, unbounded_channel};

use super::shards::{self, Shards};
use crate::reads::{Reads, Work};
use crate::runner::Comparison;

const ROWS_PER_SHARD: usize = 25_000;

pub(crate) async fn run() {
    let shards = Shards::start(ROWS_PER_SHARD).await;
    let reads = Reads::new(Work::PointRead, shards.keys()).await;
    for count in [1, 8] {
        let (names, mut exported) = unbounded_channel();
        let provider = SdkMeterProvider::builder()
            .with_periodic_exporter(Names(names))
            .build();
        let metered = shards::builder(&shards.urls()).meter(provider.meter("benchmark"));
        let metered = metered.build().expect("a valid cluster");
        let on = reads.checked(vec![metered; count]).await;
        let off = reads.checked(vec![shards.cluster(); count]).await;

        provider.force_flush().expect("collect the metrics");
        let mut names = std::iter::from_fn(|| exported.try_recv().ok());
        assert!(
            names.any(|name| name == "shardis.query.duration"),
            "metrics: none were recorded"
        );

        Comparison::new(format!(
            "Postgres point read with metrics, clients: {count}"
        ))
        .with("metrics on", on)
        .with("metrics off", off)
        .run()
        .await;
    }
}

/// Exports only the names of the metrics.
struct Names(UnboundedSender<String>);

impl PushMetricExporter for Names {
    async fn export(&self, metrics: &ResourceMetrics) -> OTelSdkResult {
        for metric in metrics.scope_metrics().flat_map(|scope| scope.metrics()) {
            // Nobody listens after the first check.
            let _ = self.0.send(metric.name().to_owned());
        }
        Ok(())
    }

    fn force_flush(&self) -> OTelSdkResult {
        Ok(())
    }

    fn shutdown_with_timeout(&self, _: Duration) -> OTelSdkResult {
        Ok(())
    }

    fn temporality(&self) -> Temporality {
        Temporality::Cumulative
    }
}
