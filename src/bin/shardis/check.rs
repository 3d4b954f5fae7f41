//! `shardis check`.

use std::{
    collections::BTreeMap,
    convert::identity,
    io::{self, IsTerminal},
    path::PathBuf,
    process::ExitCode,
    time::Duration,
};

use futures::future::try_join_all;
use shardis::{
    Cluster, ClusterHealth, HealthReason, HealthReport, HealthStatus, ReactivePolicy,
    config::{ClusterConfig, FromConfig, Store, TopologyFile},
    mongo::Mongo,
    postgres::Postgres,
    redis::Redis,
    sqlite::Sqlite,
};

use crate::{
    output::{Fallible, print},
    replication, table,
    versions::{self, Applied, Sql},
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
    let (clusters, findings): (Vec<_>, Vec<_>) = clusters?.into_iter().unzip();
    let (differences, kinds): (Vec<_>, Vec<_>) = findings.into_iter().unzip();
    let names = clusters.iter().map(ClusterHealth::name);
    let kinds = BTreeMap::from_iter(names.clone().zip(kinds).filter(|(_, it)| !it.is_empty()));
    let differences = names
        .zip(differences)
        .filter(|(_, versions)| versions.len() > 1);
    let differences = BTreeMap::from_iter(differences);
    let healthy = nodes(&clusters).all(|(_, node)| node.status() == HealthStatus::Healthy);
    if arguments.json {
        let mut report = serde_json::json!({ "healthy": healthy, "clusters": clusters });
        if !differences.is_empty() {
            report["versions_differ"] = serde_json::json!(differences);
        }
        if !kinds.is_empty() {
            report["replication"] = serde_json::json!(kinds);
        }
        print(&format!("{report:#}\n"))?;
    } else {
        print(&as_table(&clusters))?;
        for (cluster, kinds) in kinds {
            print(&format!("\n{cluster}: replication\n"))?;
            for (kind, shards) in kinds {
                let risk = match kind {
                    replication::ASYNCHRONOUS => ", so a failover can lose acknowledged commits",
                    _ => "",
                };
                print(&format!("  {kind}{risk}: {}\n", shards.join(", ")))?;
            }
        }
        for (cluster, versions) in differences {
            print(&format!(
                "\n{cluster}: the shards' migration versions differ\n"
            ))?;
            for (version, shards) in versions {
                print(&format!("  {version}: {}\n", shards.join(", ")))?;
            }
        }
    }
    Ok(ExitCode::from(u8::from(!healthy)))
}

/// The shards that have each version of the schema.
type Versions = BTreeMap<String, Vec<String>>;

/// Those, and the shards that have each kind of replication.
type Findings = (Versions, BTreeMap<&'static str, Vec<String>>);

async fn probe(name: &str, config: &ClusterConfig) -> Fallible<(ClusterHealth, Findings)> {
    match config.store() {
        Store::Postgres => {
            let find = async |it: &_, time| {
                futures::join!(read_versions(it, time), replication::kinds(it, time))
            };
            probe_as::<Postgres>(name, config, identity, find).await
        }
        Store::Mongo => {
            probe_as::<Mongo>(name, config, identity, async |_, _| Findings::default()).await
        }
        Store::Redis => {
            probe_as::<Redis>(name, config, identity, async |_, _| Findings::default()).await
        }
        // A check changes nothing, and an empty file of its own making would pass it.
        Store::Sqlite => {
            let existing = |node: Sqlite| node.create_if_missing(false);
            let find = async |it: &_, time| (read_versions(it, time).await, BTreeMap::new());
            probe_as(name, config, existing, find).await
        }
        other => Err(format!("cannot probe {other}"))?,
    }
}

async fn probe_as<B: FromConfig>(
    name: &str,
    config: &ClusterConfig,
    adjust: fn(B) -> B,
    find: impl AsyncFn(&Cluster<B>, Duration) -> Findings,
) -> Fallible<(ClusterHealth, Findings)> {
    // Whatever the file's policy, there is one probe here, and it decides.
    let options = config.health_options().unhealthy_threshold(1);
    let policy = ReactivePolicy::new(
        options
            .reactive_tracking(true)
            .cooldown(Duration::from_secs(60)),
    );
    let builder = config.builder_with(name, adjust)?.health(policy);
    let cluster = builder.failover_window(Duration::ZERO).build()?;
    cluster.probe_now().await;
    let health = cluster.health();
    let findings = find(&cluster, Duration::from_secs(10)).await;
    cluster.shutdown(Duration::ZERO).await;
    Ok((health, findings))
}

/// Shards that do not answer, or may not read the table, are left out.
async fn read_versions<B: Sql>(cluster: &Cluster<B>, timeout: Duration) -> Versions {
    let (mut kinds, mut all) = (Vec::<Vec<Applied>>::new(), Versions::new());
    for (shard, applied) in versions::of_all(cluster, timeout).await {
        let Ok(applied) = applied else { continue };
        if !kinds.contains(&applied) {
            kinds.push(applied.clone());
        }
        // Two shards may end in the same version, with other migrations before it.
        let mut alike = kinds
            .iter()
            .filter(|it| versions::latest(it) == versions::latest(&applied));
        let name = match alike.position(|it| *it == applied) {
            Some(other @ 1..) => format!("{} (variant {})", versions::latest(&applied), other + 1),
            _ => versions::latest(&applied),
        };
        all.entry(name).or_default().push(shard.to_string());
    }
    all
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
    let said = Vec::from_iter(
        (!fine)
            .then(|| node.description())
            .into_iter()
            .chain(node.note()),
    );
    vec![
        cluster.to_owned(),
        node.node().to_string(),
        node.address().unwrap_or("-").to_owned(),
        node.status().to_string(),
        node.role().map_or("-".into(), |role| role.to_string()),
        format!("{latency:.1} ms"),
        said.join("; "),
    ]
}
