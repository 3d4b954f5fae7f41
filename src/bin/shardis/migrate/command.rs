//! The arguments, and the order of the steps.

use std::{num::NonZeroUsize, path::PathBuf, process::ExitCode, time::Duration};

use shardis::{
    PeriodicPolicy,
    config::{ClusterConfig, Store, TopologyFile},
    postgres::{Postgres, sqlx::migrate::Migrator},
    sqlite::Sqlite,
};

use super::{
    plan::{Plan, as_table},
    run::Run,
};
use crate::{
    output::{Fallible, print},
    versions::{self, Sql},
};

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// The topology file.
    file: PathBuf,
    /// The folder of sqlx migrations.
    #[arg(long, value_name = "DIR")]
    source: PathBuf,
    /// The cluster, if the file has several on Postgres or SQLite.
    #[arg(long, value_name = "NAME")]
    cluster: Option<String>,
    /// Show each shard's version and what is due, and change nothing.
    #[arg(long, visible_alias = "dry-run")]
    status: bool,
    /// Migrate this shard first, and the others only if that succeeds.
    #[arg(long, value_name = "SHARD")]
    first: Option<String>,
    /// Migrate only this shard. It can be given several times.
    #[arg(long = "shard", value_name = "SHARD")]
    only: Vec<String>,
    /// How many databases to migrate at once.
    #[arg(long, value_name = "N", default_value = "4")]
    jobs: NonZeroUsize,
    /// The longest that one migration may take, such as 10m. By default there is no limit.
    #[arg(long, value_name = "TIME", value_parser = humantime::parse_duration)]
    timeout: Option<Duration>,
}

pub(crate) fn run(arguments: &Arguments) -> Fallible<ExitCode> {
    let file = TopologyFile::load(&arguments.file)?;
    let (name, config) = choose(&file, arguments.cluster.as_deref())?;
    let shards = config.placement().shards();
    let mut named = arguments.first.iter().chain(&arguments.only);
    if let Some(id) = named.find(|id| shards.iter().all(|shard| shard.as_str() != *id)) {
        Err(format!("cluster {name:?} has no shard {id:?}"))?;
    }
    let runtime = tokio::runtime::Runtime::new()?;
    let is_done = runtime.block_on(async {
        let source = load(arguments).await?;
        match config.store() {
            Store::Postgres => migrate(name, config, |it: Postgres| it, &source, arguments).await,
            _ if !arguments.status => {
                migrate(name, config, |it: Sqlite| it, &source, arguments).await
            }
            _ => {
                migrate(
                    name,
                    config,
                    |it: Sqlite| it.create_if_missing(false),
                    &source,
                    arguments,
                )
                .await
            }
        }
    });
    runtime.shutdown_background();
    Ok(ExitCode::from(u8::from(!is_done?)))
}

fn choose<'a>(
    file: &'a TopologyFile,
    name: Option<&'a str>,
) -> Fallible<(&'a str, &'a ClusterConfig)> {
    let is_sql = |config: &ClusterConfig| matches!(config.store(), Store::Postgres | Store::Sqlite);
    let all = match name {
        Some(name) => vec![(name, file.cluster(name)?)],
        None => file.clusters().collect(),
    };
    match Vec::from_iter(all.into_iter().filter(|(_, config)| is_sql(config)))[..] {
        [only] => Ok(only),
        [] => Err("only clusters on Postgres or SQLite can be migrated")?,
        ref several => {
            let names = Vec::from_iter(several.iter().map(|(name, _)| *name)).join(", ");
            Err(format!("say with --cluster which to migrate: {names}"))?
        }
    }
}

async fn load(arguments: &Arguments) -> Fallible<Migrator> {
    let (source, folder) = (
        Migrator::new(&*arguments.source).await,
        arguments.source.display(),
    );
    let source = source.map_err(|error| format!("{folder}: {error}"))?;
    let ups = source
        .iter()
        .filter(|it| it.migration_type.is_up_migration());
    let versions = Vec::from_iter(ups.map(|it| it.version));
    if versions.is_empty() {
        Err(format!(
            "{folder} has no migrations; name them as in 1_orders.sql"
        ))?;
    }
    if let Some([twice, _]) = versions.windows(2).find(|pair| pair[0] == pair[1]) {
        Err(format!(
            "{folder} has two migrations with the version {twice}"
        ))?;
    }
    Ok(source)
}

/// Says whether all went well.
async fn migrate<B: Sql>(
    name: &str,
    config: &ClusterConfig,
    adjust: fn(B) -> B,
    source: &Migrator,
    arguments: &Arguments,
) -> Fallible<bool> {
    // Probed whatever the file's policy, to find the primaries.
    let policy = PeriodicPolicy::new(config.health_options());
    let cluster = config.builder_with(name, adjust)?.health(policy).build()?;
    cluster.probe_now().await;
    let is_first = |plan: &Plan<'_>| arguments.first.as_deref() == Some(plan.shard.as_str());
    let is_named = |plan: &Plan<'_>| arguments.only.iter().any(|id| id == plan.shard.as_str());
    let found = versions::of_all(&cluster, Duration::from_secs(30))
        .await
        .into_iter();
    let mut plans = Vec::from_iter(found.map(|(shard, applied)| Plan::new(shard, applied, source)));
    print(&as_table(&plans))?;
    plans.retain(|plan| arguments.only.is_empty() || is_named(plan) || is_first(plan));

    if plans.iter().any(|plan| plan.obstacle.is_some()) {
        let advice = "Mend the problems above, or name the other shards with --shard.";
        print(&format!("\nNothing was changed. {advice}\n"))?;
        return Ok(false);
    }
    let total = plans.iter().map(|plan| plan.due.len()).sum();
    if arguments.status || total == 0 {
        print(&format!("\nMigrations due: {total}.\n"))?;
        return Ok(true);
    }

    let run = Run {
        cluster: &cluster,
        timeout: arguments.timeout.unwrap_or(Duration::MAX),
        total,
        done: Default::default(),
        failures: Default::default(),
    };
    print("\n")?;
    if let Some(first) = plans.iter_mut().find(|plan| is_first(plan)) {
        run.migrate(std::slice::from_mut(first), 1).await;
    }
    run.migrate(&mut plans, arguments.jobs.get()).await;
    cluster.shutdown(Duration::from_secs(1)).await;

    let failures = run.failures.into_inner();
    print(&format!("\n{}", as_table(&plans)))?;
    for failure in &failures {
        print(&format!("\n{failure}\n"))?;
    }
    Ok(failures.is_empty())
}
