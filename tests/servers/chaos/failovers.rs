//! Replicated MongoDB and Redis, whose primaries change under load.

use std::time::{Duration, Instant};

use fastrand::Rng;
use futures::{Stream, TryStreamExt};
use shardis::{
    Cluster, HealthOptions, PeriodicPolicy, ReadPreference,
    mongo::{Mongo, mongodb::bson::doc},
    redis::{
        Lease, Redis,
        redis::{self, AsyncCommands, RedisResult},
    },
};
use shardis_harness::{MongoServer, MongoSet, RedisGroup, RedisServer, eventually};
use tokio::{task::JoinSet, time::sleep};

use super::{
    SHARDS,
    clients::Clients,
    ledger::{BUCKET, Fate, Row},
    stores::Calls,
};

/// Redis, with writes that count only once the replica has them.
struct Replicated;

impl Calls for Replicated {
    type Backend = Redis;

    async fn add(db: Lease, rows: Vec<Row>) -> RedisResult<()> {
        let mut own = db.dedicated().await?;
        let () = own.rpush(rows[0] / BUCKET, rows).await?;
        match redis::cmd("WAIT")
            .arg(1)
            .arg(300)
            .query_async(&mut own)
            .await?
        {
            0 => Err(std::io::Error::other("no replica has it").into()),
            _ => Ok(()),
        }
    }

    fn stream(db: Lease, bucket: Row) -> impl Stream<Item = RedisResult<Row>> + Send {
        RedisServer::stream(db, bucket)
    }
}

/// Runs clients through at least two failovers, and gives the broken promises. Each shard is a
/// database of the same servers.
async fn run<S: Calls>(
    name: &str,
    node: impl Fn(usize) -> S::Backend,
    fail_over: impl AsyncFn(usize),
    dump: impl AsyncFn(usize) -> Vec<Row>,
    (end, mut rng): (Instant, Rng),
) -> Vec<String> {
    let second = Duration::from_secs(1);
    let health = PeriodicPolicy::new(
        HealthOptions::responsive()
            .probe_interval(second)
            .max_cooldown(second),
    );
    let builder = Cluster::builder(name).timeout(second).health(health);
    let mut builder = builder.read_preference(ReadPreference::PrimaryOnly);
    for (place, id) in SHARDS.into_iter().enumerate() {
        builder = builder.shard(id, node(place));
    }
    let (clients, mut tasks) = (Clients::<S>::new(builder.build().unwrap()), JoinSet::new());
    for _ in 0..4 {
        tasks.spawn(clients.clone().run(rng.fork()));
    }
    let acknowledged = || clients.books().ledger.count(Fate::Acknowledged);
    let mut failovers = 0;
    loop {
        let before = acknowledged();
        eventually(&format!("{name} takes writes"), async || {
            acknowledged() > before + 20
        })
        .await;
        if failovers >= 2 && Instant::now() >= end {
            break;
        }
        fail_over(failovers).await;
        failovers += 1;
        if failovers > 2 {
            sleep(Duration::from_millis(rng.u64(..10_000))).await;
        }
    }
    clients.stop();
    tasks.join_all().await;

    let held = futures::future::join_all((0..SHARDS.len()).map(|place| dump(place))).await;
    let mut books = clients.books();
    if let Err(breach) = books.ledger.audit(&held) {
        books.breach(format!("{breach:?} in the audit"));
    }
    let counts =
        [Fate::Acknowledged, Fate::Refused, Fate::Unknown].map(|it| books.ledger.count(it));
    println!("{name}: {failovers} failovers; rows acknowledged, refused and unknown: {counts:?}");
    Vec::from_iter(
        books
            .breaches
            .iter()
            .map(|breach| format!("{name}: {breach}")),
    )
}

pub(super) async fn on_mongo(until: (Instant, Rng)) -> Vec<String> {
    let set = MongoSet::start(3).await;
    let node = |place| {
        let url = set.url().replace(MongoServer::DATABASE, SHARDS[place]);
        Mongo::new(url + "&w=majority").unwrap()
    };
    let primary = async || {
        let mut found = None;
        eventually("the set has a primary", async || {
            found = set.primary().await;
            found.is_some()
        })
        .await;
        found.unwrap()
    };
    let fail_over = async |number: usize| {
        let old = primary().await;
        match number % 2 {
            0 => set.step_down().await,
            _ => set.members()[old].kill(),
        }
        sleep(Duration::from_secs(2)).await;
        // The one that is further on wins, and the other is refused at once.
        let others = [1, 2].map(|step| &set.members()[(old + step) % 3]);
        eventually("a member is elected", async || {
            for member in others {
                let _ = member.try_admin(doc! { "replSetFreeze": 0 }).await;
                if member.try_admin(doc! { "replSetStepUp": 1 }).await.is_ok() {
                    return set.primary().await.is_some();
                }
            }
            false
        })
        .await;
        set.members()[old].restart().await;
    };
    let dump = async |place: usize| {
        let entries = set.members()[primary().await]
            .client()
            .database(SHARDS[place])
            .collection("entries");
        let found = entries.find(doc! {}).await.unwrap();
        found
            .map_ok(super::stores::number)
            .try_collect()
            .await
            .unwrap()
    };
    run::<MongoServer>("A replica set", node, fail_over, dump, until).await
}

pub(super) async fn on_redis(until: (Instant, Rng)) -> Vec<String> {
    let group = RedisGroup::start().await;
    let primary = async || usize::from(group.servers()[0].info("role").await != "master");
    let fail_over = async |_| {
        let old = primary().await;
        group.until_following(1 - old).await;
        group.servers()[old].kill();
        let is_promoted = async || group.servers()[1 - old].info("role").await == "master";
        eventually("the replica is promoted", is_promoted).await;
        group.servers()[old].restart().await;
        group.until_following(old).await;
    };
    let node = |place| Redis::new(group.url(place)).unwrap();
    let dump =
        async |place| super::stores::dump_redis(&group.servers()[primary().await], place).await;
    run::<Replicated>("Redis with sentinels", node, fail_over, dump, until).await
}
