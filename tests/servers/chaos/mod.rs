//! Reads and writes on real shards while their servers are killed, frozen, cut off and restarted.
//!
//! `SHARDIS_CHAOS_SECONDS` sets how long the faults go on, and `SHARDIS_CHAOS_SEED` their schedule.

mod arena;
mod bank;
mod clients;
mod failovers;
mod faults;
mod ledger;
mod stores;
mod usage;
mod wrong_answers;

use std::time::{Duration, Instant};

use fastrand::Rng;
use shardis_harness::{MongoServer, PostgresServer, RedisServer};
use tokio::{join, time::sleep};

use arena::Arena;
use usage::usage;

const SHARDS: [&str; 3] = ["a", "b", "c"];

/// Load without faults before each reading of the memory, sockets and tasks.
const CALM: Duration = Duration::from_secs(3);

fn setting(name: &str) -> Option<u64> {
    let text = std::env::var(name).ok()?;
    let number = text.parse();
    Some(number.unwrap_or_else(|_| panic!("{name} must be a whole number, not `{text}`")))
}

/// The seed and the length of the run.
fn settings() -> (u64, u64) {
    let seed = setting("SHARDIS_CHAOS_SEED").unwrap_or_else(|| fastrand::u32(..).into());
    let seconds = setting("SHARDIS_CHAOS_SECONDS").unwrap_or(20);
    // First, so that it shows with a failure of any kind.
    println!("SHARDIS_CHAOS_SEED={seed} SHARDIS_CHAOS_SECONDS={seconds}");
    (seed, seconds)
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs Postgres, Patroni and etcd"]
async fn no_transaction_fails_or_is_doubled_and_no_session_is_stale_under_patroni() {
    let (seed, seconds) = settings();
    Box::pin(bank::run(seconds, Rng::with_seed(seed))).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs MongoDB and Redis"]
async fn no_write_or_answer_is_wrong_while_primaries_change() {
    let (seed, seconds) = settings();
    let until = || {
        (
            Instant::now() + Duration::from_secs(seconds),
            Rng::with_seed(seed),
        )
    };
    let (mongo, redis) = join!(
        Box::pin(failovers::on_mongo(until())),
        Box::pin(failovers::on_redis(until()))
    );
    let breaches = [mongo, redis].concat().join("\n");
    assert!(breaches.is_empty(), "with seed {seed}:\n{breaches}");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs Postgres, MongoDB and Redis"]
async fn no_write_or_answer_is_wrong_while_servers_fail() {
    let (seed, seconds) = settings();
    let mut rng = Rng::with_seed(seed);
    let (mut postgres, mut mongo, mut redis) = join!(
        Box::pin(Arena::<PostgresServer>::start(rng.fork())),
        Box::pin(Arena::<MongoServer>::start(rng.fork())),
        Box::pin(Arena::<RedisServer>::start(rng.fork())),
    );
    sleep(CALM).await;
    println!("at the start: {}", usage());

    let end = Instant::now() + Duration::from_secs(seconds);
    join!(postgres.storm(end), mongo.storm(end), redis.storm(end));

    join!(
        postgres.until_healthy(),
        mongo.until_healthy(),
        redis.until_healthy(),
    );
    sleep(CALM).await;
    println!("at the end: {}", usage());

    let breaches: [_; 3] = join!(postgres.finish(), mongo.finish(), redis.finish()).into();
    let breaches = breaches.concat().join("\n");
    assert!(breaches.is_empty(), "with seed {seed}:\n{breaches}");
}
