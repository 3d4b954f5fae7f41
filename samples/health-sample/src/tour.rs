//! The run with no arguments: four SQLite shards, of which one is broken and then mended.

use std::fs;
use std::path::Path;
use std::time::Duration;

use futures::StreamExt;
use shardis::sqlite::Sqlite;
use shardis::{Cluster, HealthEvents, HealthStatus};

use crate::screen::{heading, say};
use crate::shop::{self, Mode};
use crate::{Result, orders, view};

const SHARDS: [&str; 4] = ["a", "b", "c", "d"];
const VICTIM: &str = "c";
/// A change of status takes a second or two. This only keeps a fault from hanging the sample.
const PATIENCE: Duration = Duration::from_secs(30);

pub(crate) async fn run() -> Result {
    let folder = tempfile::Builder::new().prefix("shardis-").tempdir()?;
    // Routing and health tracking are the defaults.
    let mut builder = Cluster::builder("orders");
    for shard in SHARDS {
        let file = folder.path().join(format!("{shard}.db"));
        builder = builder.shard(shard, Sqlite::from_path(file)?.create_if_missing(true));
    }
    let cluster = builder.build()?;
    let result = Tour {
        cluster: &cluster,
        folder: folder.path(),
    }
    .give()
    .await;
    cluster.shutdown(Duration::from_secs(1)).await;
    result
}

struct Tour<'a> {
    cluster: &'a Cluster<Sqlite>,
    folder: &'a Path,
}

impl Tour<'_> {
    async fn give(&self) -> Result {
        say("shardis: an answer is complete, or says exactly what it lacks, or is an error.")?;
        self.route_orders().await?;
        let mut events = self.cluster.subscribe();
        let file = self.folder.join(format!("{VICTIM}.db"));
        let backup = fs::read(&file)?;

        heading(format!(
            "2. Break shard {VICTIM}: overwrite {VICTIM}.db with junk"
        ))?;
        fs::write(&file, vec![b'?'; backup.len()])?;
        say("   Nobody has told shardis. The next query finds out, and probes confirm it.\n")?;
        self.ask(&[Mode::best_effort()]).await?;
        self.show_change(&mut events, HealthStatus::Unhealthy)
            .await?;

        heading("3. Ask the same query in each availability mode")?;
        say(format!(
            "   Shard {VICTIM} is no longer asked, so nothing waits for it.\n"
        ))?;
        self.ask(&[
            Mode::best_effort(),
            Mode::strict(),
            Mode::count(3),
            Mode::percent(75),
            Mode::percent(90),
        ])
        .await?;

        heading("4. Read single orders")?;
        say("   A key never moves: if its shard is down, the read fails at once.\n")?;
        self.read_an_order_of("a").await?;
        self.read_an_order_of(VICTIM).await?;

        heading(format!(
            "5. Mend shard {VICTIM}: restore {VICTIM}.db from a backup"
        ))?;
        fs::write(&file, backup)?;
        say(
            "   Again nobody tells shardis. The shard is back once it passes two probes in a row.",
        )?;
        self.show_change(&mut events, HealthStatus::Healthy).await?;
        say("")?;
        self.ask(&[Mode::strict()]).await?;
        self.read_an_order_of(VICTIM).await?;

        heading("Next, try it on your own servers, and stop and start them as it runs")?;
        Ok(say(
            "   cargo run -p health-sample -- --shard postgres://… --shard postgres://…",
        )?)
    }

    async fn route_orders(&self) -> Result {
        heading(format!(
            "1. Route {} orders into four SQLite shards",
            orders::COUNT
        ))?;
        let mut shares = Vec::new();
        for shard in self.cluster.shard_ids() {
            shop::fill(self.cluster, &shard).await?;
            shares.push(format!(
                "{} to {shard}",
                orders::owned_by(self.cluster, &shard).len()
            ));
        }
        say(format!(
            "   The files are in {}, until the sample ends.",
            self.folder.display()
        ))?;
        say(format!(
            "   Each order's id picks its shard: {}.",
            shares.join(", ")
        ))?;
        self.cluster.probe_now().await;
        say(format!(
            "\n{}\n",
            view::health(&self.cluster.health(), self.folder)
        ))?;
        self.ask(&[Mode::strict()]).await
    }

    async fn ask(&self, modes: &[Mode]) -> Result {
        Ok(say(view::replies(&shop::sales(self.cluster, modes).await))?)
    }

    async fn read_an_order_of(&self, shard: &str) -> Result {
        let owned = |id: &i64| {
            self.cluster
                .owner(id)
                .is_ok_and(|owner| owner.as_str() == shard)
        };
        let id = (1..=orders::COUNT)
            .find(owned)
            .ok_or("a shard has no orders")?;
        Ok(say(view::price(
            id,
            shard,
            &shop::price(self.cluster, id).await,
        ))?)
    }

    /// Waits until the broken shard has this status, and shows the health of all.
    async fn show_change(&self, events: &mut HealthEvents, status: HealthStatus) -> Result {
        let mut changes = events.filter(|event| {
            std::future::ready(event.shard().as_str() == VICTIM && event.status() == status)
        });
        let Ok(Some(event)) = tokio::time::timeout(PATIENCE, changes.next()).await else {
            return Err(format!("shard {VICTIM} did not become {status}").into());
        };
        let table = view::health(&self.cluster.health(), self.folder);
        Ok(say(format!("\n{}\n\n{table}", view::event(&event)))?)
    }
}
