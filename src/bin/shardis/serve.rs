//! `shardis serve`.

use std::{
    convert::identity,
    env, fs, io,
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    path::PathBuf,
    pin::pin,
    process::ExitCode,
    task::Poll,
    time::Duration,
};

use futures::future::{LocalBoxFuture, join_all};
use shardis::{
    PeriodicPolicy,
    config::{ClusterConfig, FromConfig, Store, TopologyFile},
    mongo::Mongo,
    monitor::{
        self, Monitor,
        axum::{Router, response::Redirect, routing::get},
        fleet::{Hub, Reporter},
    },
    postgres::Postgres,
    redis::Redis,
    sqlite::Sqlite,
};
use tokio::net::TcpListener;
use tracing_subscriber::{
    filter::{LevelFilter, Targets},
    prelude::*,
};

use crate::output::{Fallible, complain, print};

/// The token is never an argument, because every user of a machine can read those.
const TOKEN: &str = "SHARDIS_HUB_TOKEN";
const PAGE_TOKEN: &str = "SHARDIS_PAGE_TOKEN";

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// The topology file whose clusters to monitor.
    file: Option<PathBuf>,
    /// Run a hub at /fleet. Reports to it need the token in SHARDIS_HUB_TOKEN.
    #[arg(long)]
    hub: bool,
    /// The address and port. A port alone is on loopback, and port 0 is any free one.
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:8080", value_parser = address)]
    listen: String,
    /// Report to the hub at this URL, such as http://hub:8080/fleet, with SHARDIS_HUB_TOKEN.
    #[arg(long, value_name = "URL", requires = "file")]
    report_to: Option<String>,
    /// This instance's name in its reports [default: the host's name and the port]
    #[arg(long, value_name = "NAME", requires = "file")]
    instance: Option<String>,
}

fn address(text: &str) -> Result<String, std::convert::Infallible> {
    Ok(match text.parse::<u16>() {
        Ok(port) => format!("127.0.0.1:{port}"),
        Err(_) => text.to_owned(),
    })
}

pub(crate) fn run(arguments: &Arguments) -> Fallible<ExitCode> {
    let reports = arguments.hub || arguments.report_to.is_some();
    if arguments.file.is_none() && !arguments.hub {
        Err("nothing to serve: give a topology file, --hub, or both")?;
    }
    if arguments.instance.is_some() && !reports {
        Err("--instance names the sender of reports, so it needs --report-to or --hub")?;
    }
    let token = reports.then(token).transpose()?.unwrap_or_default();
    log_to_standard_error();
    let file = arguments
        .file
        .as_ref()
        .map(TopologyFile::load)
        .transpose()?;
    let runtime = tokio::runtime::Runtime::new()?;
    let served = runtime.block_on(serve(arguments, file, &token));
    // Dropping it would wait for a name lookup that its probe has long given up on.
    runtime.shutdown_background();
    served.map(|()| ExitCode::SUCCESS)
}

fn token() -> Fallible<String> {
    let advice =
        || format!("no token: set {TOKEN} to the secret that the hub and its reporters share");
    Ok(secret(TOKEN)?.ok_or_else(advice)?)
}

fn secret(variable: &str) -> Fallible<Option<String>> {
    // A token that came from a file often ends in a newline.
    match env::var(variable).as_deref().map(str::trim) {
        Ok("") | Err(env::VarError::NotPresent) => Ok(None),
        Ok(token) => Ok(Some(token.to_owned())),
        // The error's own text would quote the value.
        Err(_) => Err(format!("{variable} is not UTF-8"))?,
    }
}

/// Only shardis's own events: the drivers' may come once per failed probe.
fn log_to_standard_error() {
    let log = tracing_subscriber::fmt::layer()
        .with_writer(io::stderr)
        .with_target(false)
        .log_internal_errors(false);
    let ours = Targets::new().with_target("shardis", LevelFilter::INFO);
    tracing_subscriber::registry().with(log).with(ours).init();
}

async fn serve(arguments: &Arguments, file: Option<TopologyFile>, token: &str) -> Fallible<()> {
    let listener = TcpListener::bind(&arguments.listen)
        .await
        .map_err(|error| format!("cannot listen on {}: {error}", arguments.listen))?;
    let address = listener.local_addr()?;
    let own_hub = format!("http://{}/fleet", reachable(address));

    let monitor = Monitor::new()?;
    let clusters = file.iter().flat_map(TopologyFile::clusters);
    let closers = clusters.map(|(name, config)| watch(&monitor, name, config));
    let closers = closers.collect::<Fallible<Vec<_>>>()?;

    let page_token = secret(PAGE_TOKEN)?;
    if page_token.is_none() && env::var_os(PAGE_TOKEN).is_some() {
        Err(format!(
            "{PAGE_TOKEN} is empty; give it a value, or unset it"
        ))?;
    }
    if page_token.is_none() && !address.ip().is_loopback() {
        complain(&format_args!(
            "warning: anyone who can reach {address} can read the pages; set {PAGE_TOKEN}"
        ));
    }
    let in_variable = |error| format!("{PAGE_TOKEN}: {error}");
    let pages = match &page_token {
        Some(token) => monitor.router_with_token(token).map_err(in_variable)?,
        None => monitor.router(),
    };
    let mut app = Router::new().fallback_service(pages);
    let mut greeting = format!("listening on http://{address}\n");
    if arguments.hub {
        let hub = Hub::new(token).map_err(|error| format!("{TOKEN}: {error}"))?;
        let pages = match &page_token {
            Some(token) => hub.router_with_token(token).map_err(in_variable)?,
            None => hub.router(),
        };
        app = app.nest_service("/fleet", pages);
        greeting += &format!("the hub is at {own_hub}\n");
    }
    if file.is_none() {
        // Relative, so that it holds behind a proxy that adds a prefix.
        app = app.route("/", get(async || Redirect::temporary("fleet")));
    }

    let instance = arguments.instance.clone();
    let instance = instance.unwrap_or_else(|| default_instance(address));
    let own_hub = (arguments.hub && file.is_some()).then_some(&own_hub);
    let mut reporters = Vec::new();
    for hub in arguments.report_to.iter().chain(own_hub) {
        reporters.push(Reporter::new(hub, token, &instance)?.start(&monitor)?);
    }

    // Its first poll takes over the signals, and whoever reads the address may send one at once.
    let mut serving = pin!(monitor::serve(listener, app, &monitor));
    match futures::poll!(&mut serving) {
        Poll::Ready(served) => served?,
        Poll::Pending => {
            print(&greeting)?;
            serving.await?;
        }
    }
    drop(reporters);
    join_all(closers).await;
    Ok(())
}

/// Keeps a cluster of any store alive, and shuts it down when awaited.
type Closer = LocalBoxFuture<'static, ()>;

fn watch(monitor: &Monitor, name: &str, config: &ClusterConfig) -> Fallible<Closer> {
    match config.store() {
        Store::Postgres => watch_as::<Postgres>(monitor, name, config, identity),
        Store::Mongo => watch_as::<Mongo>(monitor, name, config, identity),
        Store::Redis => watch_as::<Redis>(monitor, name, config, identity),
        // An empty file of the monitor's own making would pass for a healthy shard.
        Store::Sqlite => watch_as(monitor, name, config, |node: Sqlite| {
            node.create_if_missing(false)
        }),
        other => Err(format!("cannot probe {other}"))?,
    }
}

fn watch_as<B: FromConfig>(
    monitor: &Monitor,
    name: &str,
    config: &ClusterConfig,
    adjust: fn(B) -> B,
) -> Fallible<Closer> {
    // No queries run here, so under any other policy nothing would ever be noticed.
    let policy = PeriodicPolicy::new(config.health_options());
    let cluster = config.builder_with(name, adjust)?.health(policy).build()?;
    monitor.watch(&cluster)?;
    Ok(Box::pin(
        async move { cluster.shutdown(Duration::ZERO).await },
    ))
}

/// Where this machine reaches a listener, which may be on every address.
fn reachable(mut address: SocketAddr) -> SocketAddr {
    if address.ip().is_unspecified() {
        address.set_ip(match address {
            SocketAddr::V4(_) => Ipv4Addr::LOCALHOST.into(),
            SocketAddr::V6(_) => Ipv6Addr::LOCALHOST.into(),
        });
    }
    address
}

fn default_instance(address: SocketAddr) -> String {
    let hosts = [
        env::var("HOSTNAME").ok(),
        fs::read_to_string("/proc/sys/kernel/hostname").ok(),
    ];
    let mut hosts = hosts.iter().flatten().map(|host| host.trim());
    match hosts.find(|host| !host.is_empty()) {
        Some(host) => format!("{host}:{}", address.port()),
        None => address.to_string(),
    }
}
