//! The OpenTelemetry set-up, which is the same in any application.

use std::env;

use opentelemetry::{Key, KeyValue, global, trace::TracerProvider};
use opentelemetry_otlp::{MetricExporter, SpanExporter};
use opentelemetry_sdk::{Resource, metrics::SdkMeterProvider, trace::SdkTracerProvider};
use tracing_subscriber::{filter::LevelFilter, fmt, prelude::*};

use crate::Result;

pub(crate) const ENDPOINT: &str = "OTEL_EXPORTER_OTLP_ENDPOINT";

pub(crate) struct Export {
    metrics: SdkMeterProvider,
    traces: SdkTracerProvider,
}

/// Logs to standard error, and starts to export if there is an endpoint. Call it before building a
/// cluster, which takes the global meter as it is then.
pub(crate) fn start() -> Result<Option<Export>> {
    let export = variable(ENDPOINT).map(|_| Export::new()).transpose()?;
    let spans = export.as_ref().map(|export| {
        tracing_opentelemetry::layer().with_tracer(export.traces.tracer("telemetry-sample"))
    });
    tracing_subscriber::registry()
        .with(spans)
        .with(fmt::layer().with_writer(std::io::stderr))
        .with(LevelFilter::INFO)
        .try_init()?;
    Ok(export)
}

impl Export {
    fn new() -> Result<Self> {
        // If anything else in the build turns on reqwest's TLS, as shardis's monitor does, its
        // client needs a provider. An error only means that there is one already.
        #[allow(deprecated, reason = "ring is the provider that the workspace builds")]
        let _ = rustls::crypto::ring::default_provider().install_default();
        let resource = resource();
        // The exporters read the endpoint, and any headers, from the environment themselves.
        let metrics = SdkMeterProvider::builder()
            .with_resource(resource.clone())
            .with_periodic_exporter(MetricExporter::builder().with_http().build()?)
            .build();
        let traces = SdkTracerProvider::builder()
            .with_resource(resource)
            .with_batch_exporter(SpanExporter::builder().with_http().build()?)
            .build();
        global::set_meter_provider(metrics.clone());
        Ok(Self { metrics, traces })
    }

    /// Sends what is still held back.
    pub(crate) fn finish(self) -> Result {
        let (traces, metrics) = (self.traces.shutdown(), self.metrics.shutdown());
        let sent = traces.and(metrics);
        Ok(sent.map_err(|error| format!("cannot export to {ENDPOINT}: {error}"))?)
    }
}

/// Who is reporting. What `OTEL_SERVICE_NAME` and `OTEL_RESOURCE_ATTRIBUTES` say comes first.
fn resource() -> Resource {
    let standard = Resource::builder().build();
    let attribute = |key: &'static str, ours: Option<String>, default: &str| {
        let given = standard.get(&Key::new(key)).map(|value| value.to_string());
        let given = given.filter(|value| !value.starts_with("unknown_service"));
        KeyValue::new(key, given.or(ours).unwrap_or_else(|| default.to_owned()))
    };
    let pod = variable("POD_NAME").or_else(|| variable("HOSTNAME"));
    let environment = variable("ENVIRONMENT");
    Resource::builder()
        .with_attributes([
            attribute("service.name", None, "telemetry-sample"),
            attribute("deployment.environment.name", environment, "development"),
            attribute("k8s.pod.name", pod, "local"),
        ])
        .build()
}

fn variable(name: &str) -> Option<String> {
    env::var(name).ok().filter(|value| !value.trim().is_empty())
}
