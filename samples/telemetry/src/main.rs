//! Takes a cluster through an outage, and exports its metrics and traces over OTLP/HTTP if
//! `OTEL_EXPORTER_OTLP_ENDPOINT` is set.

mod export;

use std::{process::ExitCode, time::Duration};

use shardis::{Availability, Cluster, HealthStatus, testing::Fake};
use tracing::Instrument;

type Result<T = ()> = std::result::Result<T, Box<dyn std::error::Error>>;

fn main() -> ExitCode {
    match run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}

fn run() -> Result {
    // The exporters' HTTP client blocks, so they are made and shut down outside the runtime.
    let export = export::start()?;
    tokio::runtime::Runtime::new()?.block_on(outage())?;
    match export {
        Some(export) => {
            export.finish()?;
            println!("Exported the metrics and the traces.");
        }
        None => println!(
            "Nothing was exported. To send metrics and traces to a collector, run:\n  \
             {}=http://localhost:4318 cargo run -p telemetry-sample",
            export::ENDPOINT
        ),
    }
    Ok(())
}

async fn outage() -> Result {
    let (a, b) = (Fake::new([1, 2]), Fake::new([3]));
    // With no `.meter(…)`, the cluster records on the global provider.
    let cluster = Cluster::builder("orders")
        .shard("a", a)
        .shard("b", b.clone())
        .availability(Availability::best_effort())
        .build()?;
    ask_until(&cluster, HealthStatus::Healthy).await?;
    b.refuse();
    ask_until(&cluster, HealthStatus::Unhealthy).await?;
    b.answer();
    ask_until(&cluster, HealthStatus::Healthy).await?;
    cluster.shutdown(Duration::from_secs(1)).await;
    Ok(())
}

/// Queries all shards, until a query has run while `b` had this status.
async fn ask_until(cluster: &Cluster<Fake<u32>>, status: HealthStatus) -> Result {
    loop {
        let health = cluster.health();
        let mut shards = health.shards().iter();
        let reached = shards.any(|shard| shard.id().as_str() == "b" && shard.status() == status);
        // The query's span becomes a child of the application's own.
        let query = async { cluster.all().rows(|db| db.fetch_all()).await };
        let answer = query.instrument(tracing::info_span!("list_orders")).await?;
        if reached {
            println!("b is {status}: {}", answer.coverage());
            return Ok(());
        }
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
}
