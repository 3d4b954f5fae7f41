//! Applying migrations, one at a time on each shard.

use std::{
    cell::{Cell, RefCell},
    collections::BTreeMap,
    time::{Duration, Instant},
};

use futures::{StreamExt, stream};
use shardis::{Cluster, postgres::sqlx::migrate::Migrator};

use super::{advice, plan::Plan};
use crate::{output::print, versions::Sql};

/// How often a migration that takes long is said to be running still.
const HEARTBEAT: Duration = Duration::from_secs(10);

pub(super) struct Run<'a, B> {
    pub(super) cluster: &'a Cluster<B>,
    pub(super) timeout: Duration,
    pub(super) total: usize,
    pub(super) done: Cell<usize>,
    /// Each with what to do about it.
    pub(super) failures: RefCell<Vec<String>>,
}

impl<B: Sql> Run<'_, B> {
    /// After a failure, no further migration is begun on any shard. Shards that share a database
    /// take turns here, or their wait for its lock would count against the timeout.
    pub(super) async fn migrate(&self, plans: &mut [Plan<'_>], jobs: usize) {
        let (health, mut databases) = (self.cluster.health(), BTreeMap::<_, Vec<_>>::new());
        for plan in plans {
            let shard = health.shards().iter().find(|it| *it.id() == plan.shard);
            let address = shard.and_then(|it| it.nodes().first()?.address());
            let turns = databases.entry(address.map(B::database)).or_default();
            turns.push(plan);
        }
        let each = async |plans: Vec<&mut Plan<'_>>| {
            for plan in plans {
                self.migrate_one(plan).await;
            }
        };
        let databases = stream::iter(databases.into_values());
        databases.for_each_concurrent(jobs, each).await;
    }

    async fn migrate_one(&self, plan: &mut Plan<'_>) {
        while let Some(&migration) = plan.due.first()
            && self.failures.borrow().is_empty()
        {
            // The plan has checked the others.
            let mut lone = Migrator::with_migrations(vec![migration.clone()]);
            lone.set_ignore_missing(true);
            let (shard, version, began) = (&plan.shard, migration.version, Instant::now());
            let what = format!("{shard}: {version} {}", migration.description);
            let query = self.cluster.shards([shard]).timeout(self.timeout);
            let mut applying = std::pin::pin!(query.write(|db| B::migrate(db, &lone)));
            let applied = loop {
                match tokio::time::timeout(HEARTBEAT, &mut applying).await {
                    Ok(applied) => break applied,
                    Err(_) => self.say(format_args!(
                        "{what}: {} s so far",
                        began.elapsed().as_secs()
                    )),
                }
            };
            if let Err(error) = applied {
                let (cause, advice) = (advice::cause(&error), advice::after(&error, migration));
                self.say(format_args!("{what}: failed"));
                let failure =
                    format!("Migration {version} failed on shard {shard}: {cause}\n{advice}");
                return self.failures.borrow_mut().push(failure);
            }
            self.done.set(self.done.get() + 1);
            self.say(format_args!(
                "{what}: applied in {:.1} s",
                began.elapsed().as_secs_f64()
            ));
            plan.version = version.to_string();
            plan.due.remove(0);
        }
    }

    fn say(&self, news: std::fmt::Arguments<'_>) {
        // Output that fails is no reason to stop halfway.
        let _ = print(&format!("[{}/{}] {news}\n", self.done.get(), self.total));
    }
}
