//! Several instances move money on shards under Patroni, and read each move through a session.

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use fastrand::Rng;
use futures::future::join_all;
use shardis::{
    Cluster, ReadPreference, Routing,
    postgres::{self, Postgres, Transaction},
};
use shardis_harness::{EtcdServer, Patroni, Proxy};
use tokio::time::sleep;

use super::usage::usage;

const USERS: i64 = 8;
const ACCOUNTS: i64 = 5;
const PATIENCE: Duration = Duration::from_secs(120);
const TABLES: &str = "create table accounts as select generate_series(1, 5)::int8 id, 1000::int8 balance; \
    create table moves as select generate_series(0, 7)::int8 id, 0::int8 count";

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Fault {
    Kill,
    Freeze,
    CutClients,
    LostCommits,
    CutReplication,
    Switchover,
}

const FAULTS: [Fault; 6] = [
    Fault::Kill,
    Fault::Freeze,
    Fault::CutClients,
    Fault::LostCommits,
    Fault::CutReplication,
    Fault::Switchover,
];

struct Shard {
    patroni: Patroni,
    /// Between the instances and each member.
    fronts: Vec<Proxy>,
}

impl Shard {
    async fn start(etcd: &EtcdServer, name: &str) -> Self {
        let patroni = Patroni::start(etcd, name).await;
        let fronts = join_all(patroni.members().iter().map(|it| it.postgres().proxy())).await;
        let shard = Self { patroni, fronts };
        shard.sql(TABLES).await;
        shard
    }

    async fn sql(&self, sql: &str) -> String {
        let primary = self.patroni.until_whole().await;
        self.patroni.members()[primary].postgres().sql(sql).await
    }

    /// Of the primary.
    async fn suffer(&self, fault: Fault, rng: &mut Rng) {
        let index = self.patroni.until_whole().await;
        let (member, front) = (&self.patroni.members()[index], &self.fronts[index]);
        let replaced = async || {
            while self
                .patroni
                .find("primary")
                .await
                .is_none_or(|it| it == index)
            {
                sleep(Duration::from_millis(250)).await;
            }
        };
        let a_while = Duration::from_millis(rng.u64(500..4000));
        match fault {
            Fault::Kill => {
                tokio::task::block_in_place(|| member.kill());
                tokio::time::timeout(PATIENCE, replaced()).await.unwrap();
                member.postgres().restart().await;
            }
            Fault::Freeze => {
                tokio::task::block_in_place(|| member.freeze());
                tokio::time::timeout(PATIENCE, replaced()).await.unwrap();
                member.thaw().await;
            }
            Fault::CutClients => {
                front.black_hole();
                sleep(a_while).await;
                front.cut().await;
            }
            Fault::LostCommits => {
                for _ in 0..10 {
                    front.cut_reply_to("COMMIT", 0);
                    sleep(a_while / 10).await;
                }
            }
            Fault::CutReplication => {
                member.link().black_hole();
                sleep(a_while).await;
                member.link().cut().await;
            }
            Fault::Switchover => self.patroni.switch_over().await,
        }
        tokio::join!(front.mend(), member.link().mend());
    }
}

fn instance(shards: &[Shard]) -> Cluster<Postgres> {
    let mut builder = Cluster::builder("bank").routing(Routing::modulo());
    for (shard, id) in shards.iter().zip(["a", "b"]) {
        let node = |at: usize| {
            let url = shard.patroni.members()[at]
                .postgres()
                .url_via(&shard.fronts[at]);
            Postgres::new(url).unwrap().pool_size(4)
        };
        builder = builder
            .shard(id, node(0))
            .replica(id, node(1))
            .replica(id, node(2));
    }
    let builder = builder.timeout(PATIENCE).failover_window(PATIENCE);
    builder
        .read_preference(ReadPreference::PreferReplica)
        .build()
        .unwrap()
}

#[derive(Debug, Default)]
struct Tally {
    moves: i64,
    runs: u64,
    from_replicas: u64,
    longest: Duration,
}

type Failure = Box<dyn std::error::Error + Send + Sync>;

/// Accounts are locked in any order, so that some moves deadlock.
async fn transfer(mut tx: Transaction, user: i64, from: i64, to: i64) -> Result<(), Failure> {
    for (account, amount) in [(from, -7_i64), (to, 7)] {
        let change = sqlx::query("update accounts set balance = balance + $2 where id = $1");
        change.bind(account).bind(amount).execute(&mut *tx).await?;
        // So that most faults find a transaction under way.
        sleep(Duration::from_millis(15)).await;
    }
    let count = sqlx::query("update moves set count = count + 1 where id = $1");
    count.bind(user).execute(&mut *tx).await?;
    Ok(())
}

/// Each move is made on one instance, and read on another.
async fn user(
    instances: Arc<[Cluster<Postgres>]>,
    user: i64,
    mut rng: Rng,
    stop: Arc<AtomicBool>,
) -> Result<Tally, Failure> {
    let (mut tally, mut token) = (Tally::default(), instances[0].session().token());
    while !stop.load(Relaxed) {
        let (from, to, began) = (rng.i64(1..=ACCOUNTS), rng.i64(1..=ACCOUNTS), Instant::now());
        let session = instances[rng.usize(..instances.len())].resume(&token)?;
        let moving = session.key(&user).transaction(|tx| {
            tally.runs += 1;
            transfer(tx, user, from, to)
        });
        moving.await?;
        (tally.moves, token) = (tally.moves + 1, session.token());
        tally.longest = tally.longest.max(began.elapsed());

        let session = instances[rng.usize(..instances.len())].resume(&token)?;
        let read = || sqlx::query_as("select count, pg_is_in_recovery() from moves where id = $1");
        let (count, is_replica): (i64, bool) = session
            .key(&user)
            .read(|db| read().bind(user).fetch_one(db))
            .await?;
        if count != tally.moves {
            Err(format!(
                "user {user} read {count} of its {} moves",
                tally.moves
            ))?;
        }
        tally.from_replicas += u64::from(is_replica);
        sleep(Duration::from_millis(rng.u64(50..250))).await;
    }
    Ok(tally)
}

/// It goes on until every kind of fault has come, and the time is up.
pub(super) async fn run(seconds: u64, mut rng: Rng) {
    let etcd = EtcdServer::builder().v2().start().await;
    let shards = join_all(["a", "b"].map(|name| Shard::start(&etcd, name))).await;
    let instances: Arc<[_]> = (0..3).map(|_| instance(&shards)).collect();
    postgres::init(&instances[0]).await.unwrap();
    join_all(instances.iter().map(Cluster::probe_now)).await;

    let (stop, began) = (Arc::new(AtomicBool::new(false)), Instant::now());
    let start = |id| tokio::spawn(user(instances.clone(), id, rng.fork(), stop.clone()));
    let users = Vec::from_iter((0..USERS).map(start));
    let mut kinds = FAULTS;
    rng.shuffle(&mut kinds);
    let storm = async |shard: &Shard, first: &[Fault], mut rng: Rng| {
        let (mut met, mut reported) = (Vec::new(), 0);
        while (met.len() < first.len() || began.elapsed().as_secs() < seconds)
            && !users.iter().any(|it| it.is_finished())
        {
            met.push(
                first
                    .get(met.len())
                    .copied()
                    .unwrap_or_else(|| FAULTS[rng.usize(..FAULTS.len())]),
            );
            shard.suffer(met[met.len() - 1], &mut rng).await;
            sleep(Duration::from_millis(rng.u64(1000..3000))).await;
            let minutes = began.elapsed().as_secs() / 60;
            if minutes >= reported + 5 {
                reported = minutes - minutes % 5;
                let records = shard.sql("select count(*) from shardis_commits").await;
                println!(
                    "minute {minutes}: {}; {records} commit records on a shard",
                    usage()
                );
            }
        }
        met
    };
    let storms = shards.iter().zip(kinds.chunks(3));
    let met = join_all(storms.map(|(shard, first)| storm(shard, first, rng.fork()))).await;
    stop.store(true, Relaxed);

    let mut total = Tally::default();
    for (id, user) in users.into_iter().enumerate() {
        let tally = user.await.unwrap().unwrap();
        let stored = shards[id % 2]
            .sql(&format!("select count from moves where id = {id}"))
            .await;
        assert_eq!(stored, tally.moves.to_string(), "the moves of user {id}");
        total.moves += tally.moves;
        total.runs += tally.runs;
        total.from_replicas += tally.from_replicas;
        total.longest = total.longest.max(tally.longest);
    }
    for shard in &shards {
        assert_eq!(shard.sql("select sum(balance) from accounts").await, "5000");
    }
    let mut faults = BTreeMap::<_, u32>::new();
    met.concat()
        .into_iter()
        .for_each(|fault| *faults.entry(fault).or_default() += 1);
    println!("under Patroni: {faults:?}; {total:?}");
    assert!(total.from_replicas > 0);
}
