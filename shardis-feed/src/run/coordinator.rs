//! Deciding, round after round, which shards this instance holds.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::{Duration, SystemTime},
};

use futures::{
    StreamExt,
    future::{join, join_all},
};
use shardis_core::{HealthStatus, ShardId};
use tokio::time::{Instant, sleep_until};

use super::{context::Context, post::Post, roster::Roster, share::plan, tenure::Starting};
use crate::{
    lane::Lane,
    record::{self, Reach},
    source::Shards,
};

/// The longest time between two rounds, so that a new shard is soon found under a long lease.
const LONGEST_WAIT: Duration = Duration::from_secs(5);

/// Runs a feed until it has been shut down. Only its tasks hold the cluster, so a handle that
/// outlives them does not.
pub(crate) async fn coordinate(feed: Arc<Context>, shards: Arc<dyn Shards>, starting: Starting) {
    // Even if the runtime drops this task, nobody must wait for it.
    let _stopped = feed.stopped.clone().drop_guard();
    let mut coordinator = Coordinator {
        feed: feed.clone(),
        shards: shards.clone(),
        roster: Roster::default(),
        posts: BTreeMap::new(),
        listed_at: SystemTime::now(),
    };
    tokio::select! {
        biased;
        () = feed.stop.cancelled() => {}
        () = pass_on_recoveries(&feed, &*shards) => feed.begin_shutdown(),
        () = coordinator.run(starting) => {}
    }
    // A shard may have joined since the last round.
    coordinator.follow_topology();
    let posts = coordinator.posts.into_values();
    let posts = join_all(posts.map(|post| post.finish(&feed)));
    join(Roster::leave(&feed), posts).await;
}

/// Ends when the cluster has been shut down.
async fn pass_on_recoveries(feed: &Context, shards: &dyn Shards) {
    let mut events = shards.subscribe();
    while let Some(event) = events.next().await {
        let was_ill = matches!(
            event.previous(),
            HealthStatus::Unhealthy | HealthStatus::Degraded
        );
        if was_ill
            && event.status().serves()
            && let Some(lane) = feed.lanes.lock().get(event.shard())
        {
            lane.recovered.notify_waiters();
        }
    }
}

struct Coordinator {
    feed: Arc<Context>,
    shards: Arc<dyn Shards>,
    roster: Roster,
    posts: BTreeMap<ShardId, Post>,
    /// When the cluster's shards were last listed. One that is new has come since.
    listed_at: SystemTime,
}

impl Coordinator {
    async fn run(&mut self, starting: Starting) {
        let interval = self.feed.options.renewal().min(LONGEST_WAIT);
        let mut starting = Some(starting);
        loop {
            let began = Instant::now();
            let is_content = self.round(starting.take()).await;
            sleep_until(began + if is_content { interval } else { interval / 5 }).await;
        }
    }

    /// Says whether this instance has its share.
    async fn round(&mut self, starting: Option<Starting>) -> bool {
        let ids = self.follow_topology();
        let feed = &self.feed;
        let mut reach = Reach {
            topology: feed.subject.view(&ids),
            ..Reach::default()
        };
        for (id, post) in &mut self.posts {
            match post.can_read(feed) {
                Some(true) => reach.can.insert(id.to_string()),
                Some(false) => reach.cannot.insert(id.to_string()),
                None => continue,
            };
        }
        let Some(listing) = self.roster.call(feed, reach).await else {
            return false;
        };
        for (id, post) in self.posts.iter_mut().filter(|(id, _)| ids.contains(*id)) {
            post.observe(
                feed,
                &*self.shards,
                listing.entries.get(&record::shard_key(id)),
            );
            post.compare(feed, &*self.shards, &listing.others);
        }
        let standing = |id| Some((id, self.posts.get(id)?.standing(&feed.instance)?));
        let (usable, standings): (Vec<_>, Vec<_>) = ids.iter().filter_map(standing).unzip();
        let peers: Vec<_> = listing.peers.iter().map(String::as_str).collect();
        let plan = plan(&feed.instance, &peers, &standings);

        for place in plan.give {
            self.posts.get(usable[place]).inspect(|post| post.give());
        }
        for place in plan.take {
            if let Some(post) = self.posts.get_mut(usable[place]) {
                post.take(feed, &self.shards, starting.clone());
            }
        }
        !plan.short
    }

    /// Gives each shard of the cluster a lane, and lets go of those that have left it.
    fn follow_topology(&mut self) -> BTreeSet<ShardId> {
        let feed = &self.feed;
        let since = std::mem::replace(&mut self.listed_at, SystemTime::now());
        let ids: BTreeSet<_> = self.shards.ids().into_iter().collect();
        let mut lanes = feed.lanes.lock();
        self.posts.retain(|id, post| {
            let (is_held, has_left) = (post.is_held(), !ids.contains(id));
            if has_left {
                post.give();
            }
            is_held || !has_left
        });
        lanes.retain(|id, _| self.posts.contains_key(id));
        for id in &ids {
            self.posts.entry(id.clone()).or_insert_with(|| {
                let lane = Lane::new(id.clone(), feed.options.clone(), feed.queue.clone());
                lanes.insert(id.clone(), lane.clone());
                Post::new(lane, since)
            });
        }
        ids
    }
}
