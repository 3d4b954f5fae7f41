//! The run with no arguments: four SQLite shards, of which one is broken and mended, and one overloaded.

use std::fs;
use std::path::Path;
use std::time::Duration;

use futures::StreamExt;
use futures::future::try_join_all;
use shardis::sqlite::Sqlite;
use shardis::{Cluster, HealthEvents, HealthStatus};

use crate::screen::{heading, say};
use crate::shop::{self, Mode};
use crate::{Result, orders, rush, view};

const SHARDS: [&str; 4] = ["a", "b", "c", "d"];
const VICTIM: &str = "c";
const CROWDED: &str = "b";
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

        self.overload().await?;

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

    async fn overload(&self) -> Result {
        heading(format!(
            "6. Overload shard {CROWDED}: offer it five times what it can do"
        ))?;
        say(format!(
            "   Reads now take {} ms, and time out at {} ms. A shard has room for {} a second.",
            rush::HOLD.as_millis(),
            rush::TIMEOUT.as_millis(),
            rush::CAPACITY
        ))?;
        say("   Those that could not end in time are refused as `Overloaded`, with nothing sent.")?;
        let offer = async |shard| -> Result<_> {
            let rate = match shard {
                CROWDED => rush::CAPACITY * 5,
                _ => rush::CAPACITY / 8,
            };
            let id = self.an_order_of(shard)?;
            Ok((shard, rush::offer(self.cluster, id, rate).await?))
        };
        let shards = try_join_all(SHARDS.map(offer)).await?;
        let health = view::health(&self.cluster.health(), self.folder);
        Ok(say(format!("\n{}\n\n{health}", view::rush(&shards)))?)
    }

    async fn ask(&self, modes: &[Mode]) -> Result {
        Ok(say(view::replies(&shop::sales(self.cluster, modes).await))?)
    }

    fn an_order_of(&self, shard: &str) -> Result<i64> {
        let owned = |id: &i64| {
            self.cluster
                .owner(id)
                .is_ok_and(|owner| owner.as_str() == shard)
        };
        let id = (1..=orders::COUNT).find(owned);
        Ok(id.ok_or("a shard has no orders")?)
    }

    async fn read_an_order_of(&self, shard: &str) -> Result {
        let id = self.an_order_of(shard)?;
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
