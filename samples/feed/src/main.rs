//! Follows the changes of several MongoDB shards as one feed, and prints them.
//!
//! ```text
//! cargo run -p feed-sample -- --collection orders --etcd http://etcd-1:2379 \
//!     --shard 'a=mongodb://db-a/shop?replicaSet=a' --shard 'b=mongodb://db-b/shop?replicaSet=b'
//! ```

mod args;

use std::io::{self, Write};
use std::{error::Error, net::SocketAddr, process::ExitCode, sync::Arc, time::Duration};

use shardis::Cluster;
use shardis::feed::{
    CheckpointStore, Delivery, EtcdStore, Event, Feed, FeedOptions, MemoryStore, MongoStore, Start,
};
use shardis::mongo::Mongo;
use shardis::mongo::mongodb::{Client, bson::Document, change_stream::event::ChangeStreamEvent};
use shardis::monitor::{self, Affects, Monitor};
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};

use args::Args;

type Result<T = (), E = Box<dyn Error>> = std::result::Result<T, E>;

#[tokio::main]
async fn main() -> ExitCode {
    let args = Args::read();
    tracing_subscriber::fmt().with_writer(io::stderr).init();
    match run(args).await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}

async fn run(args: Args) -> Result {
    // Before the feed takes any lease, so that an early signal too gives them back.
    let stop = stop_signal()?;

    let mut cluster = Cluster::builder("shards");
    for (id, url) in &args.shards {
        let node = Mongo::new(url).map_err(|error| format!("--shard {id}: {error}"))?;
        cluster = cluster.shard(id, node);
    }
    let cluster = cluster.build()?;

    // In place of `Document`, any type that implements `Deserialize` will do.
    let mut builder = Feed::<Document>::builder(&args.name, &cluster, store(&args).await?)
        .options(FeedOptions::default().lease_duration(Duration::from_millis(args.lease_ms)))
        .rescan(args.rescan);
    if let Some(collection) = &args.collection {
        builder = builder.collection(collection);
    }
    let mut feed = builder.start(Start::Now).await?;

    let work = async {
        if let Some(address) = args.listen {
            serve_dashboard(address, &cluster, &feed).await?;
        }
        eprintln!("following as {}", feed.health().instance());
        tokio::select! {
            () = stop => Ok(()),
            ended = consume(&mut feed) => ended,
        }
    };
    let worked = work.await;

    // This saves the last checkpoints, so that the next run repeats nothing.
    let stopped = feed.shutdown().await;
    cluster.shutdown(Duration::from_secs(1)).await;
    worked.and(stopped.map_err(Into::into))
}

async fn consume(feed: &mut Feed<Document>) -> Result {
    while let Some(next) = feed.recv().await {
        match next {
            Ok(delivery) => {
                print(&delivery).map_err(|error| format!("cannot print: {error}"))?;
                // Only after the work: a crash in between then repeats the event, and loses nothing.
                delivery.ack();
            }
            // It concerns one shard, and the others go on.
            Err(error) => eprintln!("{error}"),
        }
    }
    Ok(())
}

fn print(delivery: &Delivery<Document>) -> io::Result<()> {
    let what = match delivery.event() {
        Event::Change(change) => {
            let operation = format!("{:?}", change.operation_type).to_lowercase();
            format!("{operation} {}", key(change))
        }
        Event::Resync(notice) => format!("resync ({notice})"),
        Event::Scanned(found) => format!("scanned {}", key(found)),
        Event::RescanDone => "rescan-done".into(),
        Event::Undecodable(event) => format!("undecodable ({})", event.cause()),
        other => format!("{other:?}"),
    };
    writeln!(io::stdout(), "{} {what}", delivery.shard())
}

fn key(change: &ChangeStreamEvent<Document>) -> String {
    let id = change.document_key.as_ref().and_then(|key| key.get("_id"));
    // As JSON, in which a key with a line break still takes one line.
    id.map_or("-".into(), |id| {
        id.clone().into_relaxed_extjson().to_string()
    })
}

async fn store(args: &Args) -> Result<Arc<dyn CheckpointStore>> {
    if let Some(url) = &args.etcd {
        Ok(Arc::new(EtcdStore::new([url])?))
    } else if let Some(url) = &args.mongo_store {
        // The driver's own error may quote a part of the password.
        let client = Client::with_uri_str(url).await.ok();
        let database = client.and_then(|client| client.default_database());
        let database = database.ok_or("--mongo-store must be like mongodb://db-1/feeds")?;
        Ok(Arc::new(MongoStore::new(&database, "checkpoints")))
    } else {
        Ok(Arc::new(MemoryStore::new()))
    }
}

async fn serve_dashboard(
    address: SocketAddr,
    cluster: &Cluster<Mongo>,
    feed: &Feed<Document>,
) -> Result {
    let monitor = Monitor::new()?;
    monitor.watch(cluster)?;
    monitor.watch_feed(feed, Affects::Readiness)?;
    let listener = TcpListener::bind(address).await;
    let listener = listener.map_err(|error| format!("cannot listen on {address}: {error}"))?;
    eprintln!("dashboard at http://{}", listener.local_addr()?);
    tokio::spawn(async move { monitor::serve(listener, monitor.router(), &monitor).await });
    Ok(())
}

fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}
