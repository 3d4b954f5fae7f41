//! More calls than there are slots: for good, or in a burst that the deadline has room for.

use std::time::Duration;

use fastrand::Rng;
use shardis::ClusterBuilder;
use tokio::{task::JoinSet, time::Instant};

use super::{
    load::{Ending, Load},
    node::Node,
    stage::{self, Stage},
};
use crate::{
    rig::ms,
    simulation::{journal::Journal, setup::pick},
};

/// A timeout that any one call meets with ease.
fn usual_timeout(load: &Load, rng: &mut Rng) -> Duration {
    ms((load.mean * pick(rng, [10, 10, 10, 20])).max(load.longest() * 3))
}

pub(in crate::simulation) async fn sustained(journal: &Journal, rng: &mut Rng) {
    let (load, percent) = (Load::new(rng), pick(rng, [125, 125, 150, 200, 400, 1_000]));
    let timeout = usual_timeout(&load, rng);
    // Long enough for a queue that nothing limits to pass the deadline, and stay there.
    let mut length = timeout * (4 + 250 / (percent - 100));
    // Its start is taken for a burst, of which some uneven fan-outs then get only part of the shards.
    if load.shards > 1 && load.longest() > load.mean {
        length += timeout * 4;
    }
    let setting = format!("{percent}% for {length:?}, timeout {timeout:?}, {load:?}");
    journal.note(format_args!("{setting}"));
    let mut stage = Stage::open(load.describe()).await;
    let end = Instant::now() + length;
    let endings = load.offer(&stage.cluster, percent, timeout, end, rng).await;

    // In time, not in calls: a count would reward serving only the short ones.
    let (mut used, mut refused, mut lost) = (Duration::ZERO, 0, Vec::new());
    for ending in &endings {
        match ending {
            Ending::Completed(parts) => {
                for (began, cost) in parts {
                    used += end.saturating_duration_since(*began).min(*cost);
                }
            }
            Ending::Refused => refused += 1,
            Ending::Lost(how) => lost.push(how),
        }
    }
    let share = 100.0 * used.div_duration_f64(length * (load.slots * load.shards) as u32);
    let (offered, losses) = (endings.len(), lost.len());
    let outcome = format!(
        "{share:.0}% of the room went to completed calls; of {offered}, {refused} were refused \
         and {losses} lost"
    );
    journal.note(format_args!("{outcome}: {lost:#?}"));
    assert!(share >= 90.0, "too little work done: {outcome}; {setting}");
    // One round of the slots may be lost in learning how long a call takes.
    assert!(
        losses <= (refused + losses) / 20 + load.slots,
        "excess calls were not refused: {outcome}, the first {}; {setting}",
        lost[0]
    );
    stage.check_ejections("overload", &[]);
    if refused > 0 {
        journal.count("excess refused");
    }
}

pub(in crate::simulation) async fn burst(journal: &Journal, rng: &mut Rng) {
    burst_on(Load::describe, journal, rng).await;
}

async fn burst_on(describe: fn(&Load) -> ClusterBuilder<Node>, journal: &Journal, rng: &mut Rng) {
    let load = Load::new(rng);
    let stage = Stage::open(describe(&load)).await;
    // What the node has met before: nothing, light load, or overload that has just ended.
    let before = pick(rng, [0, 50, 200]);
    if before > 0 {
        let timeout = usual_timeout(&load, rng);
        let end = Instant::now() + timeout * 2;
        load.offer(&stage.cluster, before, timeout, end, rng).await;
    }
    let size = load.slots * rng.usize(2..=30);
    let calls: Vec<_> = (0..size).map(|_| load.costs(rng)).collect();
    // No call's time is known ahead, so the last to start must have room for the longest.
    let needed = last_start(&load, &calls) + ms(load.longest());
    let timeout = needed * pick(rng, [110, 125, 200]) / 100;
    let setting = format!("they need {needed:?} of {timeout:?}, after {before}% load, {load:?}");
    journal.note(format_args!("a burst of {size}: {setting}"));

    let mut running = JoinSet::new();
    for costs in calls {
        running.spawn(load.call(&stage.cluster, costs, timeout, rng));
    }
    let mut failed = stage::join(running).await;
    failed.retain(|ending| !matches!(ending, Ending::Completed(_)));
    assert!(
        failed.is_empty(),
        "a burst that fits was not served: {} of {size} failed, the first {:?}; {setting}",
        failed.len(),
        failed[0]
    );
}

/// When the last of these calls gets a slot, if each shard takes them in turn.
fn last_start(load: &Load, calls: &[Vec<Duration>]) -> Duration {
    let mut last = Duration::ZERO;
    for shard in 0..load.shards {
        let mut free_at = vec![Duration::ZERO; load.slots];
        for costs in calls {
            let slot = free_at.iter_mut().min().unwrap();
            last = last.max(*slot);
            *slot += costs[shard];
        }
    }
    last
}

#[tokio::test(start_paused = true)]
#[should_panic(expected = "a burst that fits was not served")]
async fn shedding_that_is_too_eager_is_caught() {
    let eager = |load: &Load| load.describe().queue_timeout(ms(load.mean / 4));
    burst_on(eager, &Journal::default(), &mut Rng::with_seed(0)).await;
}
