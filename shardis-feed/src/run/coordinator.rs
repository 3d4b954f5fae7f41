//! Deciding, round after round, which shards this instance holds.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
    time::{Duration, SystemTime},
};

use futures::{StreamExt, future::join};
use shardis_core::{HealthStatus, ShardId};
use tokio::{
    task::JoinHandle,
    time::{Instant, sleep_until},
};
use tokio_util::sync::CancellationToken;

use super::{
    Context,
    roster::Roster,
    share::{Standing, plan},
    tenure::{Starting, Tenure},
};
use crate::{
    Entry, FeedErrorKind, Revision, Start,
    health::Ending,
    lane::Lane,
    record::{self, Checkpoint},
};

/// The longest time between two rounds, so that a new shard is soon found under a long lease.
const LONGEST_WAIT: Duration = Duration::from_secs(5);

/// Runs a feed until it has been shut down.
pub(crate) async fn coordinate(feed: Arc<Context>, starting: Starting) {
    // Even if the runtime drops this task, nobody must wait for it.
    let _stopped = feed.stopped.clone().drop_guard();
    let mut coordinator = Coordinator {
        feed: feed.clone(),
        roster: Roster::default(),
        shards: HashMap::new(),
        listed_at: SystemTime::now(),
    };
    tokio::select! {
        biased;
        () = feed.stop.cancelled() => {}
        () = pass_on_recoveries(&feed) => feed.begin_shutdown(),
        () = coordinator.run(starting) => {}
    }
    let tenures = coordinator
        .shards
        .into_values()
        .filter_map(|shard| shard.held);
    let tenures = futures::future::join_all(tenures.map(|held| held.task));
    join(Roster::leave(&feed), tenures).await;
}

/// Ends when the cluster has been shut down.
async fn pass_on_recoveries(feed: &Context) {
    let mut events = feed.shards.subscribe();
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
    roster: Roster,
    shards: HashMap<ShardId, Shard>,
    /// When the cluster's shards were last listed. One that is new has come since.
    listed_at: SystemTime,
}

struct Shard {
    lane: Arc<Lane>,
    since: SystemTime,
    held: Option<Held>,
    /// The state of its record that has been reported as of no use.
    refused: Option<Option<Revision>>,
}

struct Held {
    release: CancellationToken,
    task: JoinHandle<()>,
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
        let feed = self.feed.clone();
        let Some(listing) = self.roster.call(&feed).await else {
            return false;
        };
        let listed = |id: &ShardId| listing.entries.get(&record::shard_key(id));
        let entry = |id: &ShardId| listed(id).map(|(entry, _)| entry);
        let usable: Vec<_> = ids
            .iter()
            .filter_map(|id| Some((id, self.check(id, entry(id))?)))
            .collect();
        let standings: Vec<_> = usable
            .iter()
            .map(|(id, checkpoint)| {
                let held = self.shards.get(*id).and_then(|shard| shard.held.as_ref());
                let age = listed(id).map(|(_, age)| *age);
                standing(&feed, held, checkpoint.as_ref().zip(age))
            })
            .collect();
        let others: Vec<_> = listing.others.iter().map(String::as_str).collect();
        let plan = plan(&feed.instance, &others, &standings);

        for (id, _) in plan.give.iter().map(|place| &usable[*place]) {
            let held = self.shards.get(*id).and_then(|shard| shard.held.as_ref());
            held.inspect(|held| held.release.cancel());
        }
        for (id, checkpoint) in plan.take.iter().map(|place| &usable[*place]) {
            let Some(shard) = self.shards.get_mut(*id) else {
                continue;
            };
            let position = checkpoint.as_ref().map(|found| found.position.clone());
            let release = feed.stop.child_token();
            let tenure = Tenure {
                feed: feed.clone(),
                lane: shard.lane.clone(),
                found: position.zip(entry(id).map(Entry::revision)),
                since: shard.since,
                starting: starting.clone(),
                release: release.clone(),
            };
            let task = tokio::spawn(tenure.run());
            shard.held = Some(Held { release, task });
        }
        !plan.short
    }

    /// Gives each shard of the cluster a lane, and lets go of those that have left it.
    fn follow_topology(&mut self) -> Vec<ShardId> {
        let feed = &self.feed;
        let since = std::mem::replace(&mut self.listed_at, SystemTime::now());
        let ids = feed.shards.ids();
        let (present, mut lanes): (HashSet<_>, _) = (ids.iter().collect(), feed.lanes.lock());
        self.shards.retain(|id, shard| {
            shard.held.take_if(|held| held.task.is_finished());
            match &shard.held {
                _ if present.contains(id) => {}
                Some(held) => held.release.cancel(),
                None => return lanes.remove(id).is_none(),
            }
            true
        });
        for id in &ids {
            self.shards.entry(id.clone()).or_insert_with(|| {
                let lane = Lane::new(id.clone(), feed.options.clone(), feed.queue.clone());
                lanes.insert(id.clone(), lane.clone());
                Shard {
                    lane,
                    since,
                    held: None,
                    refused: None,
                }
            });
        }
        ids
    }

    /// What a shard's record says; or none, with one error to the consumer, if it cannot be begun.
    fn check(&mut self, id: &ShardId, entry: Option<&Entry>) -> Option<Option<Checkpoint>> {
        let (feed, shard) = (&self.feed, self.shards.get_mut(id)?);
        // A tenure answers for its own record.
        if shard.held.is_some() {
            return Some(None);
        }
        let (kind, cause) = match entry.map(|entry| Checkpoint::read(entry.value(), &feed.subject))
        {
            None if feed.start == Start::Fail => (
                FeedErrorKind::NoCheckpoint,
                "there is no checkpoint; start the feed once with `Start::Now` or `Start::At`"
                    .into(),
            ),
            Some(Err(why)) => (
                FeedErrorKind::BadCheckpoint,
                format!("the checkpoint cannot be used, as {why}; mend or delete it"),
            ),
            found => {
                if shard.refused.take().is_some() {
                    shard
                        .lane
                        .update(|state| state.vitals.unsubscribed(Instant::now()));
                }
                return Some(found.and_then(Result::ok));
            }
        };
        let revision = entry.map(Entry::revision);
        if shard.refused.replace(revision) != Some(revision) {
            feed.fail(&shard.lane, &cause, Some(Ending::NonRetryable), Some(kind));
        }
        None
    }
}

/// `found` is the shard's record, with how long that has been unchanged.
fn standing<'a>(
    feed: &Context,
    held: Option<&Held>,
    found: Option<(&'a Checkpoint, Duration)>,
) -> Standing<'a> {
    match (held, found) {
        (Some(held), _) if held.release.is_cancelled() => Standing::Leaving,
        (Some(_), _) => Standing::Ours,
        // Until its start has been saved, a crash would lose its changes.
        (None, None) => Standing::Overdue,
        (None, Some((checkpoint, age))) => {
            let owner = checkpoint
                .owner
                .as_deref()
                .filter(|owner| *owner != feed.instance);
            let free_for = match owner {
                Some(owner) if age < checkpoint.lease => return Standing::Theirs(owner),
                Some(_) => age - checkpoint.lease,
                None => age,
            };
            // The instance whose share it is may have an older topology, without this shard.
            match free_for < feed.options.lease {
                true => Standing::Free,
                false => Standing::Overdue,
            }
        }
    }
}
