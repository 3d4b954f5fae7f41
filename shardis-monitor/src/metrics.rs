//! The metrics of the clusters and feeds, as Prometheus text.

use opentelemetry::metrics::{Meter, MeterProvider};
use opentelemetry_sdk::metrics::{Instrument, SdkMeterProvider, Stream};
use prometheus::{Registry, TextEncoder};
use shardis_core::ConfigError;

/// Series per metric, over all clusters. The SDK's 2,000 would not hold 1,000 shards with two
/// replicas each, or with a few classes of error.
const MOST_SERIES: usize = 20_000;

/// Prometheus keeps `_count` for histograms, and promtool refuses a gauge of that name.
const AS_GAUGE: &str = "# TYPE shardis_health_unhealthy_count gauge\n";
const AS_UNTYPED: &str = "# TYPE shardis_health_unhealthy_count untyped\n";

/// A provider and registry of the monitor's own, so that it neither needs nor disturbs the
/// application's.
pub(crate) struct Metrics {
    registry: Registry,
    meter: Meter,
    /// Dropping it would end collection.
    _provider: SdkMeterProvider,
}

impl Metrics {
    pub(crate) fn new() -> Result<Self, ConfigError> {
        let registry = Registry::new();
        let exporter = opentelemetry_prometheus::exporter()
            .with_registry(registry.clone())
            .without_units()
            .without_target_info()
            .scope_info_enabled(false)
            .build()
            .map_err(|error| ConfigError::new(format!("the Prometheus exporter: {error}")))?;
        let roomy = |_: &Instrument| {
            let stream = Stream::builder().with_cardinality_limit(MOST_SERIES);
            stream.build().ok()
        };
        let provider = SdkMeterProvider::builder()
            .with_reader(exporter)
            .with_view(roomy)
            .build();
        Ok(Self {
            registry,
            meter: provider.meter("shardis"),
            _provider: provider,
        })
    }

    pub(crate) fn meter(&self) -> &Meter {
        &self.meter
    }

    pub(crate) fn text(&self) -> prometheus::Result<String> {
        let text = TextEncoder::new().encode_to_string(&self.registry.gather())?;
        // The encoder panics on an untyped family, so the type is changed in its output.
        Ok(text.replacen(AS_GAUGE, AS_UNTYPED, 1))
    }
}
