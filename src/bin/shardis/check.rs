//! `shardis check`.

use std::{
    convert::identity,
    io::{self, IsTerminal},
    path::PathBuf,
    process::ExitCode,
};

use futures::future::try_join_all;
use shardis::{
    ClusterHealth, HealthReason, HealthReport, HealthStatus, ReactivePolicy,
    config::{ClusterConfig, FromConfig, Store, TopologyFile},
    mongo::Mongo,
    postgres::Postgres,
    redis::Redis,
    sqlite::Sqlite,
};

use crate::{
    output::{Fallible, print},
    table,
};

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// The topology file.
    file: PathBuf,
    /// Print the reports as JSON.
    #[arg(long)]
    json: bool,
}

pub(crate) fn run(arguments: &Arguments) -> Fallible<ExitCode> {
    let file = TopologyFile::load(&arguments.file)?;
    let runtime = tokio::runtime::Runtime::new()?;
    let probes = file.clusters().map(|(name, config)| probe(name, config));
    let clusters = runtime.block_on(try_join_all(probes));
    // Dropping it would wait for a name lookup that its probe has long given up on.
    runtime.shutdown_background();
    let clusters = clusters?;
    let healthy = nodes(&clusters).all(|(_, node)| node.status() == HealthStatus::Healthy);
    if arguments.json {
        let report = serde_json::json!({ "healthy": healthy, "clusters": clusters });
        print(&format!("{report:#}\n"))?;
    } else {
        print(&as_table(&clusters))?;
    }
    Ok(ExitCode::from(u8::from(!healthy)))
}

async fn probe(name: &str, config: &ClusterConfig) -> Fallible<ClusterHealth> {
    match config.store() {
        Store::Postgres => probe_as::<Postgres>(name, config, identity).await,
        Store::Mongo => probe_as::<Mongo>(name, config, identity).await,
        Store::Redis => probe_as::<Redis>(name, config, identity).await,
        // A check changes nothing, and an empty file of its own making would pass it.
        Store::Sqlite => probe_as(name, config, |node: Sqlite| node.create_if_missing(false)).await,
        other => Err(format!("cannot probe {other}"))?,
    }
}

async fn probe_as<B: FromConfig>(
    name: &str,
    config: &ClusterConfig,
    adjust: fn(B) -> B,
) -> Fallible<ClusterHealth> {
    // Whatever the file's policy, there is one probe here, and it decides.
    let options = config.health_options().unhealthy_threshold(1);
    let policy = ReactivePolicy::new(options.reactive_tracking(true));
    let cluster = config.builder_with(name, adjust)?.health(policy).build()?;
    cluster.probe_now().await;
    let health = cluster.health();
    cluster.shutdown(std::time::Duration::ZERO).await;
    Ok(health)
}

fn nodes(clusters: &[ClusterHealth]) -> impl Iterator<Item = (&str, &HealthReport)> {
    clusters.iter().flat_map(|cluster| {
        let nodes = cluster.shards().iter().flat_map(|shard| shard.nodes());
        nodes.map(|node| (cluster.name(), node))
    })
}

fn as_table(clusters: &[ClusterHealth]) -> String {
    const STATUS: usize = 3;
    let heads = [
        "CLUSTER", "NODE", "ADDRESS", "STATUS", "ROLE", "LATENCY", "CAUSE",
    ];
    let mut rows = vec![heads.map(String::from).to_vec()];
    rows.extend(nodes(clusters).map(|(cluster, node)| row(cluster, node)));
    let plain = !io::stdout().is_terminal() || std::env::var_os("NO_COLOR").is_some();
    let table = table::render(&rows, |number, column, cell| {
        let colour = match rows[number][STATUS].as_str() {
            _ if plain || number == 0 || column != STATUS => return cell,
            "healthy" => 32,
            "degraded" => 33,
            _ => 31,
        };
        format!("\x1b[{colour}m{cell}\x1b[0m")
    });
    let healthy = nodes(clusters).filter(|(_, node)| node.status() == HealthStatus::Healthy);
    format!(
        "{table}\n{} of {} nodes healthy\n",
        healthy.count(),
        rows.len() - 1
    )
}

fn row(cluster: &str, node: &HealthReport) -> Vec<String> {
    let latency = node.probe_duration().unwrap_or_default().as_secs_f64() * 1e3;
    let fine = node.reason() == HealthReason::Ok;
    vec![
        cluster.to_owned(),
        node.node().to_string(),
        node.address().unwrap_or("-").to_owned(),
        node.status().to_string(),
        node.role().map_or("-".into(), |role| role.to_string()),
        format!("{latency:.1} ms"),
        if fine { "" } else { node.description() }.to_owned(),
    ]
}
