//! Seeded schedules of writes, faults, joins and departures.

use std::{collections::HashMap, sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::time::sleep;

use super::{
    rig::*,
    store::{Line, Way},
};
use crate::{Event, FeedHandle};

const SHARDS: usize = 4;
const WAYS: [Way; 4] = [Way::Open, Way::Refusing, Way::Hanging, Way::LosingReplies];

/// How often each number has been acknowledged. A number tells its shard and its place there.
type Tally = Arc<Mutex<HashMap<u32, u32>>>;

async fn join(rig: &Rig<SHARDS>, tally: &Tally, seed: u64, careless: bool) -> (FeedHandle, Line) {
    let (mut feed, line) = rig.start_on_line().await;
    let (handle, tally) = (feed.handle(), tally.clone());
    let mut random = fastrand::Rng::with_seed(seed);
    tokio::spawn(async move {
        while let Some(delivery) = feed.recv().await {
            let (Event::Change(number), ack) = delivery.unwrap().into_parts() else {
                panic!("only changes were written");
            };
            let (tally, work) = (tally.clone(), Duration::from_millis(random.u64(..3000)));
            let drops = careless && random.u8(..50) == 0;
            tokio::spawn(async move {
                sleep(work).await;
                if !drops {
                    *tally.lock().entry(number).or_default() += 1;
                    ack.ack();
                }
            });
        }
    });
    (handle, line)
}

/// Gives how many numbers came more than once.
async fn run(seed: u64, crashes: bool) -> usize {
    let (rig, tally) = (Rig::<SHARDS>::new(), Tally::default());
    let mut random = fastrand::Rng::with_seed(seed);
    fastrand::seed(seed);
    let mut instances = vec![join(&rig, &tally, seed, crashes).await];
    let mut written = [0; SHARDS];
    let number = |shard: usize, place: u32| place * SHARDS as u32 + shard as u32;
    for _ in 0..100 {
        let (shard, instance) = (
            random.usize(..SHARDS),
            random.usize(..instances.len().max(1)),
        );
        match random.u8(..12) {
            0 => rig.logs[shard].refuse(),
            1 | 2 => rig.logs[shard].mend(),
            3 => instances.push(join(&rig, &tally, random.u64(..), crashes).await),
            4 if !instances.is_empty() => {
                let (handle, _) = instances.swap_remove(instance);
                let ended = handle.shutdown().await;
                assert!(crashes || ended.is_ok(), "seed {seed}: {ended:?}");
            }
            5 | 6 if crashes && !instances.is_empty() => {
                instances[instance].1.set(random.choice(WAYS).unwrap());
            }
            _ => {
                let places = written[shard]..written[shard] + random.u32(1..8);
                written[shard] = places.end;
                rig.logs[shard].write(places.map(|place| number(shard, place)));
            }
        }
        sleep(Duration::from_millis(random.u64(..4000))).await;
        for (shard, id) in ["a", "b", "c", "d"].into_iter().enumerate() {
            let mut passed = 0..rig.saved(id).await as u32;
            let is_done = |place| tally.lock().contains_key(&number(shard, place));
            assert!(
                passed.all(is_done),
                "seed {seed}: {id}'s checkpoint ran ahead"
            );
        }
    }
    rig.logs.iter().for_each(|log| log.mend());
    instances.iter().for_each(|(_, line)| line.set(Way::Open));
    instances.push(join(&rig, &tally, seed, false).await);
    wait(600).await;
    for (handle, _) in instances {
        assert_eq!(handle.shutdown().await, Ok(()), "seed {seed}");
    }
    let tally = tally.lock();
    assert_eq!(
        tally.len() as u32,
        written.iter().sum::<u32>(),
        "seed {seed}"
    );
    tally.values().filter(|times| **times > 1).count()
}

#[tokio::test(start_paused = true)]
async fn through_shard_outages_handoffs_and_shutdowns_every_event_comes_once() {
    for seed in 0..30 {
        assert_eq!(run(seed, false).await, 0, "seed {seed}");
    }
}

#[tokio::test(start_paused = true)]
async fn with_broken_stores_and_dropped_events_too_none_is_lost() {
    let mut repeated = 0;
    for seed in 0..30 {
        repeated += run(seed, true).await;
    }
    assert!(repeated > 0, "the faults never bit");
}
