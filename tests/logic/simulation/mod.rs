//! Seeded fault schedules over the real executor and policies, on paused time.
//!
//! Most are storms, which mix every fault and check what must always hold. Those in `useful` check
//! how much gets done.
//!
//! A seed fixes a cluster's shape and options, its calls, its faults and the library's own jitter.
//! `SHARDIS_SEED=17` runs that one schedule and prints its trace; `SHARDIS_SCHEDULES=100000` runs
//! more than the usual number.

mod calls;
mod checks;
mod faults;
mod journal;
mod kinds;
mod ledger;
mod run;
mod server;
mod setup;
mod useful;

use std::{
    collections::BTreeMap,
    env, iter,
    panic::catch_unwind,
    sync::{
        Arc, Mutex,
        atomic::{AtomicU64, Ordering},
    },
    thread,
};

use journal::Journal;

const SCHEDULES: u64 = 100 * kinds::ROUND;

/// What the schedules must meet between them, or their checks would pass for want of trouble.
const EXPECTED: &[&str] = &[
    "periodic",
    "reactive",
    "no-op",
    "complete answer",
    "partial answer",
    "too few shards",
    "skipped",
    "failed",
    "timed_out",
    "overloaded",
    "outcome_unknown",
    "cut_off",
    "cancelled",
    "unhealthy",
    "degraded",
    "maintenance",
    "lagging",
    "no_primary",
    "two_primaries",
    "hedge",
    "second attempt",
    "abandoned call",
    "ejection",
    "ejection by error rate",
    "acknowledged write",
    "refused write",
    "unknown write, applied",
    "unknown write, not applied",
    "promotion",
    "node added",
    "node removed",
    "node replaced",
    "swap",
    "fault on every call",
    "call ended by a stall",
    "call polled late",
    "excess refused",
    "a stall",
    "callers polled late",
    "short deadlines",
    "application errors",
    "slow closures",
    "broken node asked",
    "stale read within max_lag",
    "write ahead of a cursor",
    "write behind a cursor",
    "transaction run again",
    "session read from a replica",
];

fn variable(name: &str) -> Option<u64> {
    env::var(name).ok().map(|text| text.parse().unwrap())
}

/// Runs one schedule on a runtime of its own. If it fails, this gives the message too.
fn simulate(seed: u64, traced: bool) -> (Arc<Journal>, Option<String>) {
    let journal = Arc::new(Journal::new(traced));
    let ended = catch_unwind(|| {
        fastrand::seed(seed);
        let mut runtime = tokio::runtime::Builder::new_current_thread();
        let runtime = runtime.enable_time().start_paused(true).build().unwrap();
        runtime.block_on(kinds::schedule(seed, journal.clone()));
    });
    let failure = ended.err().map(|panic| match panic.downcast::<String>() {
        Ok(message) => *message,
        Err(panic) => panic.downcast_ref::<&str>().unwrap_or(&"").to_string(),
    });
    (journal, failure)
}

#[derive(Default)]
struct Totals {
    met: BTreeMap<&'static str, u64>,
    /// Each failed seed's message, by the words before its first colon.
    failures: BTreeMap<String, BTreeMap<u64, String>>,
}

fn simulate_all(schedules: u64, threads: usize) -> Totals {
    let (next, totals) = (AtomicU64::new(0), Mutex::<Totals>::default());
    let work = || {
        let seeds = iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed));
        for seed in seeds.take_while(|seed| *seed < schedules) {
            let (journal, failure) = simulate(seed, false);
            let mut totals = totals.lock().unwrap();
            for (what, times) in journal.counts() {
                *totals.met.entry(what).or_default() += times;
            }
            if let Some(message) = failure {
                let name = message.split(':').next().unwrap().to_owned();
                let seeds = totals.failures.entry(name).or_default();
                seeds.insert(seed, message);
            }
        }
    };
    thread::scope(|scope| {
        for _ in 0..threads {
            scope.spawn(work);
        }
    });
    totals.into_inner().unwrap()
}

#[test]
fn every_schedule_keeps_the_promises() {
    if let Some(seed) = variable("SHARDIS_SEED") {
        let (journal, failure) = simulate(seed, true);
        println!("{}", journal.trace().join("\n"));
        return assert_eq!(failure, None);
    }
    // The usual run shares the cores with other tests.
    let (schedules, threads) = match variable("SHARDIS_SCHEDULES") {
        Some(schedules) => (schedules, thread::available_parallelism().unwrap().get()),
        None => (SCHEDULES, 1),
    };
    let Totals { met, failures } = simulate_all(schedules, threads);
    println!("{schedules} schedules met {met:#?}");
    let summary = failures.values().map(|seeds| {
        let (seed, message) = seeds.first_key_value().unwrap();
        format!("{} failed like seed {seed}: {message}", seeds.len())
    });
    assert!(
        failures.is_empty(),
        "{}\nFor the trace of a seed, run\n\
         SHARDIS_SEED=… cargo test --workspace --test logic every_schedule -- --nocapture",
        Vec::from_iter(summary).join("\n")
    );
    if schedules >= SCHEDULES {
        for what in EXPECTED {
            let times = met.get(what).copied().unwrap_or(0);
            assert!(times >= 10, "{what:?} was met only {times} times");
        }
        assert!(met.contains_key("1,000 shards"));
    }
}

#[test]
fn a_seed_gives_the_same_trace_twice() {
    let mut previous = Vec::new();
    for seed in 0..3 * kinds::ROUND {
        let trace = simulate(seed, true).0.trace();
        let again = simulate(seed, true).0.trace();
        for (line, other) in trace.iter().zip(&again) {
            assert_eq!(line, other, "seed {seed}");
        }
        assert_eq!(trace.len(), again.len(), "seed {seed}");
        assert_ne!(trace, previous, "seed {seed}");
        previous = trace;
    }
}
