//! One store's servers, cluster and clients, through the stages of a run.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use fastrand::Rng;
use futures::future::join_all;
use shardis::{Cluster, HealthOptions, HealthStatus, PeriodicPolicy};
use shardis_harness::{Proxy, eventually};
use tokio::task::JoinSet;

use super::{SHARDS, clients::Clients, faults::Schedule, ledger::Fate, stores::Store};
use crate::support::DEADLINE;

const CLIENTS: usize = 6;

pub(super) struct Arena<S: Store> {
    tasks: JoinSet<()>,
    clients: Arc<Clients<S>>,
    shards: Vec<(S, Proxy)>,
    schedule: Schedule,
}

impl<S: Store> Arena<S> {
    /// Starts the servers, and the clients once every node is healthy.
    pub(super) async fn start(mut rng: Rng) -> Self {
        let shards = join_all(SHARDS.map(async |_| {
            let server = S::create().await;
            let proxy = server.proxy().await;
            (server, proxy)
        }));
        let shards = shards.await;
        let second = Duration::from_secs(1);
        let options = HealthOptions::responsive().probe_interval(second);
        let health = PeriodicPolicy::new(options.max_cooldown(second));
        let mut builder = Cluster::builder(S::NAME).timeout(second).health(health);
        for (id, (server, proxy)) in SHARDS.into_iter().zip(&shards) {
            builder = builder.shard(id, server.node(proxy));
        }
        let mut arena = Self {
            tasks: JoinSet::new(),
            clients: Clients::new(builder.build().unwrap()),
            shards,
            schedule: Schedule::new(rng.fork(), S::WRITE_MARK),
        };
        arena.until_healthy().await;
        for _ in 0..CLIENTS {
            arena.tasks.spawn(arena.clients.clone().run(rng.fork()));
        }
        arena
    }

    /// Inflicts faults until `end`, or for longer if a slow machine has shown too little by then.
    pub(super) async fn storm(&mut self, end: Instant) {
        let shards = self.shards.iter();
        let shards: Vec<_> = shards.map(|(server, proxy)| (&**server, proxy)).collect();
        while Instant::now() < end || !self.has_seen_enough() {
            let patient = Instant::now() < end + 5 * DEADLINE;
            assert!(patient, "{}: some outcome never came about", S::NAME);
            self.schedule.round(&shards).await;
        }
    }

    /// Whether a pass would mean anything.
    fn has_seen_enough(&self) -> bool {
        let books = self.clients.books();
        let fates = [Fate::Acknowledged, Fate::Refused, Fate::Unknown];
        self.schedule.has_dealt_every_kind()
            && books.complete > 0
            && books.partial > 0
            && fates.into_iter().all(|fate| books.ledger.count(fate) > 0)
    }

    /// Waits for the cluster to find out by itself that every node is healthy.
    pub(super) async fn until_healthy(&self) {
        let healthy = async || {
            let health = self.clients.cluster.health();
            let mut nodes = health.shards().iter().flat_map(|shard| shard.nodes());
            nodes.all(|node| node.status() == HealthStatus::Healthy)
        };
        eventually(&format!("every {} node is healthy", S::NAME), healthy).await;
    }

    /// Stops the clients, audits the servers, prints the counts, and returns the broken promises.
    pub(super) async fn finish(mut self) -> Vec<String> {
        self.clients.stop();
        let ended = tokio::time::timeout(DEADLINE, std::mem::take(&mut self.tasks).join_all());
        ended.await.expect("a call never ended");
        self.until_healthy().await;
        self.clients.cluster.shutdown(DEADLINE).await;
        let closed = async || {
            self.shards
                .iter()
                .all(|shard| shard.1.open_connections() == 0)
        };
        eventually(&format!("every {} connection is closed", S::NAME), closed).await;

        let held = join_all(self.shards.iter().map(|(server, _)| server.dump())).await;
        let mut books = self.clients.books();
        let applied = books.ledger.audit(&held).unwrap_or_else(|breach| {
            books.breaches.push(format!("{breach:?} in the audit"));
            0
        });
        println!(
            "{}\n  faults: {:?}\n  \
             rows written: {} acknowledged, {} refused, {} unknown ({applied} of them applied)\n  \
             reads: {} complete, {} partial ({} cut off), {} failed; {} rows checked\n  \
             longest call, streams aside: {:.2?}",
            S::NAME,
            self.schedule.dealt,
            books.ledger.count(Fate::Acknowledged),
            books.ledger.count(Fate::Refused),
            books.ledger.count(Fate::Unknown),
            books.complete,
            books.partial,
            books.cut_off,
            books.failed,
            books.rows_checked,
            books.longest_call,
        );
        let named = |breach| format!("{}: {breach}", S::NAME);
        books.breaches.iter().map(named).collect()
    }
}
