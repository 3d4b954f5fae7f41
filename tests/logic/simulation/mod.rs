//! Seeded fault schedules over the real executor and policies, on paused time.
//!
//! A seed fixes a cluster's shape and options, its calls, its faults and the library's own jitter.
//! `SHARDIS_SEED=17` runs that one schedule and prints its trace; `SHARDIS_SCHEDULES=100000` runs
//! more than the usual number.

mod calls;
mod checks;
mod faults;
mod journal;
mod ledger;
mod run;
mod server;
mod setup;

use std::{collections::BTreeMap, env, panic::catch_unwind, sync::Arc};

use journal::Journal;

const SCHEDULES: u64 = 2_000;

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
];

fn variable(name: &str) -> Option<u64> {
    env::var(name).ok().map(|text| text.parse().unwrap())
}

/// Runs one schedule on a runtime of its own, and names the seed if it fails.
fn simulate(seed: u64, traced: bool) -> Arc<Journal> {
    let journal = Arc::new(Journal::new(traced));
    let passed = catch_unwind(|| {
        fastrand::seed(seed);
        let mut runtime = tokio::runtime::Builder::new_current_thread();
        let runtime = runtime.enable_time().start_paused(true).build().unwrap();
        runtime.block_on(run::schedule(seed, journal.clone()));
    });
    if variable("SHARDIS_SEED") == Some(seed) {
        println!("{}", journal.trace().join("\n"));
    }
    assert!(
        passed.is_ok(),
        "seed {seed} failed; for its trace, run\n\
         SHARDIS_SEED={seed} cargo test --workspace --test logic every_schedule -- --nocapture"
    );
    journal
}

#[test]
fn every_schedule_keeps_the_promises() {
    if let Some(seed) = variable("SHARDIS_SEED") {
        simulate(seed, true);
        return;
    }
    let schedules = variable("SHARDIS_SCHEDULES").unwrap_or(SCHEDULES);
    let mut met = BTreeMap::<_, u64>::new();
    for seed in 0..schedules {
        for (what, times) in simulate(seed, false).counts() {
            *met.entry(what).or_default() += times;
        }
    }
    println!("{schedules} schedules met {met:#?}");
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
    for seed in 0..60 {
        let trace = simulate(seed, true).trace();
        let again = simulate(seed, true).trace();
        for (line, other) in trace.iter().zip(&again) {
            assert_eq!(line, other, "seed {seed}");
        }
        assert_eq!(trace.len(), again.len(), "seed {seed}");
        assert_ne!(trace, previous, "seed {seed}");
        previous = trace;
    }
}
