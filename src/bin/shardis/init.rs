//! `shardis init`.

use std::{path::PathBuf, process::ExitCode, time::Duration};

use shardis::{
    Cluster, Error, PeriodicPolicy,
    config::{ClusterConfig, FromConfig, Store, TopologyFile},
    postgres, sqlite,
};

use crate::output::{Fallible, print};

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// The topology file.
    file: PathBuf,
    /// Only this cluster [default: all that are on Postgres or SQLite]
    #[arg(long, value_name = "NAME")]
    cluster: Option<String>,
}

pub(crate) fn run(arguments: &Arguments) -> Fallible<ExitCode> {
    let file = TopologyFile::load(&arguments.file)?;
    let mut clusters = match arguments.cluster.as_deref() {
        Some(name) => vec![(name, file.cluster(name)?)],
        None => file.clusters().collect(),
    };
    clusters.retain(|(_, config)| matches!(config.store(), Store::Postgres | Store::Sqlite));
    if clusters.is_empty() {
        Err("only clusters on Postgres or SQLite have labels")?;
    }
    let runtime = tokio::runtime::Runtime::new()?;
    let mut is_done = true;
    for (name, config) in clusters {
        is_done &= match config.store() {
            Store::Postgres => runtime.block_on(label(name, config, postgres::init))?,
            _ => runtime.block_on(label(name, config, sqlite::init))?,
        };
    }
    runtime.shutdown_background();
    Ok(ExitCode::from(u8::from(!is_done)))
}

async fn label<B: FromConfig>(
    name: &str,
    config: &ClusterConfig,
    init: impl AsyncFn(&Cluster<B>) -> Result<(), Error>,
) -> Fallible<bool> {
    let policy = PeriodicPolicy::new(config.health_options());
    let builder = config.builder_with(name, |node| node)?.health(policy);
    let builder = builder.timeout(Duration::from_secs(30));
    let cluster = builder.failover_window(Duration::ZERO).build()?;
    let result = init(&cluster).await;
    cluster.shutdown(Duration::ZERO).await;
    print(&match &result {
        Ok(()) => format!(
            "{name}: every shard is labelled ({})\n",
            cluster.shard_ids().len()
        ),
        Err(error) => format!("{error}\n"),
    })?;
    Ok(result.is_ok())
}
