//! The loader: what goes in one query, and that no load suffers for another.

use std::{
    pin::pin,
    sync::{Arc, Mutex},
    time::Duration,
};

use futures::{
    future::{join_all, poll_immediate},
    join,
};
use shardis::{
    Error, ErrorKind, Fault, HealthOptions, HealthStatus, Hedge, Loader, ReactivePolicy,
    ReadPreference,
    testing::{Fake, FakeError, Step},
};
use tokio::time::{sleep, timeout};

use crate::rig::{Builder, Rig, ms, timed};

/// Keys that make a query fail, and panic.
const POISON: u32 = 666;
const FATAL: u32 = 668;

/// The keys of each query, in the order sent.
#[derive(Clone, Default)]
struct Sent(Arc<Mutex<Vec<Vec<u32>>>>);

impl Sent {
    fn take(&self) -> Vec<Vec<u32>> {
        std::mem::take(&mut self.0.lock().unwrap())
    }
}

/// Each shard holds its own keys below 1,000, and takes 4 ms to answer.
fn shards(count: u32, set: impl FnOnce(Builder) -> Builder) -> Rig {
    let node = |n| Fake::new((0..1000).filter(move |key| key % count == n));
    let rig = Rig::of((0..count).map(node).collect(), set);
    rig.nodes.iter().for_each(|node| node.delay(ms(4)));
    rig
}

fn loader(rig: &Rig) -> (Loader<u32, u32>, Sent) {
    let sent = Sent::default();
    let log = sent.clone();
    let loader = rig.loader(
        |row: &u32| *row,
        move |db, keys| {
            log.0.lock().unwrap().push(keys.clone());
            async move {
                let mut rows = db.fetch_all().await?;
                assert!(!keys.contains(&FATAL), "a fatal key");
                if keys.contains(&POISON) {
                    return Err(FakeError::new(Fault::Query));
                }
                rows.retain(|row| keys.contains(row));
                Ok(rows)
            }
        },
    );
    (loader, sent)
}

async fn load_each(
    loader: &Loader<u32, u32>,
    keys: impl IntoIterator<Item = u32>,
) -> Vec<Result<Option<u32>, Error>> {
    let tasks = keys.into_iter().map(|key| tokio::spawn(loader.load(key)));
    let answers = join_all(tasks).await;
    answers.into_iter().map(Result::unwrap).collect()
}

async fn rows(loader: &Loader<u32, u32>, keys: impl IntoIterator<Item = u32>) -> Vec<Option<u32>> {
    let answers = load_each(loader, keys).await;
    answers.into_iter().map(Result::unwrap).collect()
}

#[tokio::test(start_paused = true)]
async fn a_lone_load_goes_at_once_and_those_behind_it_go_together() {
    let rig = shards(2, |it| it);
    let (loader, sent) = loader(&rig);
    let (row, took) = timed(loader.load(7)).await;
    assert_eq!((row.unwrap(), took), (Some(7), ms(4)));
    assert_eq!(sent.take(), [[7]]);

    let (found, took) = timed(rows(&loader, [0, 1, 2, 4, 2, 3, 2000, 0])).await;
    let mut expected = [0, 1, 2, 4, 2, 3, 2000, 0].map(Some);
    expected[6] = None;
    assert_eq!((found, took), (expected.to_vec(), ms(8)));
    let mut sent = sent.take();
    sent.sort();
    assert_eq!(sent, [vec![0], vec![1], vec![2, 4, 2000, 0], vec![3]]);
    assert_eq!(rig.totals().complete(), 9);
}

#[tokio::test(start_paused = true)]
async fn a_batch_has_a_largest_size() {
    let rig = shards(1, |it| it);
    let (loader, sent) = loader(&rig);
    let found = rows(&loader.clone().max_batch(10), 0..36).await;
    assert!(found.into_iter().eq((0..36).map(Some)));
    let sizes = Vec::from_iter(sent.take().iter().map(Vec::len));
    assert_eq!(sizes, [1, 10, 10, 10, 5]);
    let error = loader.max_batch(0).load(1).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::InvalidRequest);
}

#[tokio::test(start_paused = true)]
async fn a_key_may_have_many_rows_and_need_not_be_the_shard_key() {
    let rig = shards(2, |it| it);
    let by_tens = rig.loader(|row: &u32| row / 10, |db, _| db.fetch_all());
    let (even, odd, none, own) = join!(
        by_tens.load_all_in(&0, 3),
        by_tens.load_all_in(&1, 3),
        by_tens.load_in(&1, 100),
        by_tens.load_all(4),
    );
    assert_eq!(even.unwrap(), [30, 32, 34, 36, 38]);
    assert_eq!(odd.unwrap(), [31, 33, 35, 37, 39]);
    assert_eq!(none.unwrap(), None);
    assert_eq!(own.unwrap(), [40, 42, 44, 46, 48]);
    let error = by_tens.load(4).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::TooManyRows, "{error}");
}

#[tokio::test(start_paused = true)]
async fn a_key_that_fails_or_panics_fails_only_its_own_callers() {
    let rig = shards(1, |it| it);
    let (loader, sent) = loader(&rig);
    let keys = Vec::from_iter((500..756).chain([POISON]));
    for (key, answer) in keys.iter().zip(load_each(&loader, keys.clone()).await) {
        match (*key, answer) {
            (POISON, Err(error)) => assert!(error.driver_error::<FakeError>().is_some()),
            (FATAL, Err(error)) => assert!(error.to_string().contains("panicked"), "{error}"),
            (key, answer) => assert_eq!(answer.unwrap(), Some(key)),
        }
    }
    assert_eq!(rig.totals().failed(), 3);
    assert!(sent.take().len() < 40);
    assert_eq!(rig.status("a"), HealthStatus::Healthy);
}

#[tokio::test(start_paused = true)]
async fn a_search_for_bad_keys_goes_by_distinct_keys_and_spares_good_ones_however_few() {
    let rig = shards(1, |it| it);
    let (loader, sent) = loader(&rig);
    load_each(&loader, (0..400).map(|n| [7, POISON][n % 2])).await;
    assert_eq!(sent.take().len(), 4);
    assert_eq!(
        loader.load(FATAL).await.unwrap_err().kind(),
        ErrorKind::Query
    );

    let picky = rig.loader(
        |row: &u32| *row,
        |db, keys| async move {
            let is_bad = keys.iter().any(|key| key % 50 != 49);
            db.query(|_| {
                if is_bad {
                    Err(FakeError::new(Fault::Query))
                } else {
                    Ok(keys)
                }
            })
            .await?
        },
    );
    let found = load_each(&picky, 0..100).await;
    assert!(found.into_iter().flatten().eq([Some(49), Some(99)]));
}

#[tokio::test(start_paused = true)]
async fn a_query_that_slowly_fails_for_every_key_is_given_up_and_starves_no_other() {
    let rig = shards(1, |it| it.max_in_flight(10));
    let locked = rig.loader(
        |row: &u32| *row,
        |db, _| async move {
            sleep(ms(200)).await;
            db.fetch_all().await.and(Err(FakeError::new(Fault::Query)))
        },
    );
    let other = async {
        sleep(ms(1500)).await;
        timed(rig.get(0)).await.1
    };
    let ((answers, took), other) = join!(timed(load_each(&locked, 0..400)), other);
    assert!(
        answers
            .into_iter()
            .all(|it| it.unwrap_err().kind() == ErrorKind::Query)
    );
    assert!(took < ms(3000) && other == ms(4), "{took:?}, {other:?}");
}

#[tokio::test(start_paused = true)]
async fn a_full_node_refuses_loads_soon_and_serves_them_as_soon_as_it_has_room() {
    let rig = shards(1, |it| {
        it.max_in_flight(1).max_queued(50).queue_timeout(ms(5))
    });
    let (loader, _) = loader(&rig);
    rig.nodes[0].script([Step::answer().after(ms(5000))]);
    let offer = async |at: u64| {
        sleep(ms(at * 20 + 1)).await;
        timed(loader.load(1)).await
    };
    let busy = rig.key(&0).read(|db| db.fetch_all());
    let (_, answers) = join!(busy, join_all((0..300).map(offer)));
    for (at, (answer, took)) in answers.into_iter().enumerate() {
        let expected = (at < 250).then_some(ErrorKind::Overloaded);
        assert_eq!(answer.err().map(|it| it.kind()), expected, "{at}");
        assert!(took <= ms(15), "{at}: {took:?}");
    }

    rig.nodes[0].script([Step::fail(Fault::Overloaded); 10]);
    for _ in 0..10 {
        loader.load(1).await.unwrap_err();
    }
    assert_eq!(timed(loader.load(1)).await.1, ms(4));
}

#[tokio::test(start_paused = true)]
async fn a_full_replica_holds_up_no_load_of_the_primary() {
    let rig = Rig::replicated(2, |it| it.max_in_flight(2)).await;
    rig.nodes[1].hang();
    rig.nodes[0].script([Step::answer().after(ms(2000)), Step::hang()]);
    let (loader, _) = loader(&rig);
    loader.load(0).await.unwrap();
    let fill = || {
        rig.key(&0)
            .read_preference(ReadPreference::PreferReplica)
            .read(|db| db.fetch_all())
    };
    let mut others = pin!(async { join!(fill(), fill(), loader.load(0)) });
    assert!(poll_immediate(&mut others).await.is_none());
    let (row, took) = timed(loader.clone().timeout(ms(800)).load(0)).await;
    assert_eq!((row.unwrap(), took), (Some(0), ms(100)));
}

#[tokio::test]
async fn a_batch_needs_no_runtime_but_its_callers() {
    let rig = shards(1, |it| it);
    let (loader, _) = loader(&rig);
    let (alone, (began, has_begun)) = (loader.load(1), tokio::sync::oneshot::channel());
    let (joined, has_joined) = tokio::sync::oneshot::channel();
    std::thread::spawn(|| {
        let mut runtime = tokio::runtime::Builder::new_current_thread();
        runtime.enable_time().build().unwrap().block_on(async {
            let mut alone = pin!(alone);
            drop(poll_immediate(&mut alone).await);
            began.send(()).unwrap();
            has_joined.await.unwrap();
        });
    });
    has_begun.await.unwrap();
    let (row, _) = join!(loader.load(2), async { joined.send(()) });
    assert_eq!(row.unwrap(), Some(2));
}

#[tokio::test(start_paused = true)]
async fn each_caller_has_its_own_deadline() {
    let rig = shards(1, |it| it);
    rig.nodes[0].script([Step::answer().after(ms(4)), Step::answer().after(ms(300))]);
    let (loader, sent) = loader(&rig);
    let hasty = loader.clone().timeout(ms(100));
    let (_, (short, took), long) = join!(loader.load(1), timed(hasty.load(2)), loader.load(3));
    assert_eq!(
        (short.unwrap_err().kind(), took),
        (ErrorKind::Timeout, ms(100))
    );
    assert_eq!(long.unwrap(), Some(3));
    assert_eq!(sent.take(), [vec![1], vec![2, 3]]);
}

#[tokio::test(start_paused = true)]
async fn a_load_that_is_dropped_stuck_or_not_polled_holds_up_no_other() {
    let rig = shards(1, |it| it);
    let (loader, sent) = loader(&rig);
    let dropped = |key| timeout(ms(3 - u64::from(key)), loader.load(key));
    let (_, _, (row, took)) = join!(dropped(1), dropped(2), timed(loader.load(3)));
    assert_eq!((row.unwrap(), took), (Some(3), ms(6)));
    assert_eq!(sent.take(), [[1], [3]]);

    for step in [Step::answer().after(ms(4)), Step::hang()] {
        rig.nodes[0].script([step]);
        let mut parked = pin!(loader.load(1));
        assert!(poll_immediate(&mut parked).await.is_none());
        let (found, took) = timed(rows(&loader, [2, 3])).await;
        assert!(found == [Some(2), Some(3)] && took <= ms(14), "{took:?}");
        sleep(ms(3000)).await;
        drop(poll_immediate(parked).await);
    }
}

#[tokio::test(start_paused = true)]
async fn a_load_whose_own_query_fits_its_timeout_is_served() {
    let rig = shards(1, |it| it.timeout(ms(120)));
    rig.nodes[0].delay(ms(100));
    let (loader, _) = loader(&rig);
    for _ in 0..3 {
        assert!(rows(&loader, 0..20).await.iter().all(Option::is_some));
    }
}

#[tokio::test(start_paused = true)]
async fn a_batch_stops_when_its_last_caller_has_gone() {
    let rig = shards(1, |it| it);
    rig.nodes[0].script([Step::answer().after(ms(4)), Step::hang()]);
    let (loader, _) = loader(&rig);
    let until = |limit, key| timeout(ms(limit), loader.load(key));
    let between = async {
        sleep(ms(30)).await;
        rig.nodes[0].in_flight()
    };
    let (_, _, _, in_flight) = join!(loader.load(1), until(20, 2), until(40, 3), between);
    sleep(ms(1)).await;
    assert_eq!((in_flight, rig.nodes[0].in_flight()), (1, 0));
    assert!(rig.report("a").last_error().is_none());
}

#[tokio::test(start_paused = true)]
async fn a_batch_is_one_piece_of_evidence_whether_it_fails_or_hangs() {
    for step in [Step::fail(Fault::Node), Step::hang()] {
        let policy = ReactivePolicy::new(HealthOptions::default());
        let rig = shards(1, |it| it.health(policy).timeout(ms(200)));
        let (loader, _) = loader(&rig);
        rig.nodes[0].script([Step::answer().after(ms(4)), step]);
        let answers = load_each(&loader, 0..50).await;
        assert_eq!(answers.iter().filter(|it| it.is_err()).count(), 49);
        sleep(ms(1)).await;
        assert_eq!(rig.report("a").consecutive_failures(), 1, "{step:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn batches_fail_over_hedge_and_keep_to_their_own_preference() {
    let rig = Rig::replicated(2, |it| it).await;
    rig.nodes.iter().for_each(|node| node.delay(ms(4)));
    let own_row = rig.loader(|_: &u32| 0_u32, |db, _| db.fetch_all());
    let replica = own_row
        .clone()
        .read_preference(ReadPreference::PreferReplica);
    let (first, second) = join!(rows(&own_row, [0; 3]), rows(&replica, [0; 3]));
    assert_eq!((first, second), (vec![Some(0); 3], vec![Some(1); 3]));

    let hedged = own_row.hedge(Hedge::After(ms(5)));
    for step in [Step::hang(), Step::fail(Fault::Node)] {
        rig.nodes[0].script([Step::answer().after(ms(4)), step]);
        assert_eq!(rows(&hedged, [0; 3]).await, [Some(0), Some(1), Some(1)]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_hung_shard_holds_a_bounded_number_of_loads_and_slows_no_other() {
    let rig = shards(2, |it| it.max_in_flight(10).max_queued(90).timeout(ms(500)));
    let (loader, _) = loader(&rig);
    rig.nodes[0].hang();
    let (hung, (_, took)) = join!(
        load_each(&loader, (0..5000).map(|n| n * 2)),
        timed(rows(&loader, (0..100).map(|n| n * 2 + 1)))
    );
    let count = |kind| {
        hung.iter()
            .flat_map(|it| it.as_ref().err())
            .filter(|it| it.kind() == kind)
            .count()
    };
    assert_eq!(
        [ErrorKind::Timeout, ErrorKind::Overloaded].map(count),
        [100, 4900]
    );
    assert_eq!(took, ms(8));

    rig.nodes[0].delay(ms(4));
    sleep(ms(60_000)).await;
    assert_eq!(rows(&loader, (0..100).map(|n| n * 2)).await.len(), 100);
}

#[tokio::test(start_paused = true)]
async fn under_overload_most_of_the_room_is_used_and_the_rest_is_refused() {
    // Two batches of 5 at a time, in 20 ms: 500 loads a second, of 2,000.
    let rig = shards(1, |it| it.max_in_flight(2).timeout(ms(250)));
    rig.nodes[0].delay(ms(20));
    let loader = loader(&rig).0.max_batch(5);
    let offer = async |at: u64| {
        sleep(ms(at)).await;
        load_each(&loader, [1, 2]).await
    };
    let offers = futures::stream::FuturesUnordered::from_iter((0..4000).map(offer));
    let answers: Vec<_> = futures::StreamExt::concat(offers).await;
    let served = answers.iter().flatten().count();
    let is_refusal = |it: &&Result<_, Error>| {
        it.as_ref()
            .is_err_and(|it| it.kind() == ErrorKind::Overloaded)
    };
    let refused = answers.iter().filter(is_refusal).count();
    assert!(
        served >= 1800 && served + refused >= 7800,
        "{served} served, {refused} refused"
    );
}

#[tokio::test(start_paused = true)]
async fn a_node_with_one_slot_gets_larger_batches_and_not_more() {
    let rig = shards(1, |it| it.max_in_flight(1).timeout(ms(300)));
    rig.nodes[0].delay(ms(100));
    let (loader, _) = loader(&rig);
    loader.load(0).await.unwrap();
    let offer = async |at: u64| {
        sleep(ms(at * 5)).await;
        loader.load(1).await.unwrap()
    };
    assert_eq!(join_all((0..400).map(offer)).await, [Some(1); 400]);
}

#[tokio::test(start_paused = true)]
async fn a_shutdown_serves_the_loads_that_wait_and_then_refuses() {
    for (grace, expected) in [(100, None), (6, Some(ErrorKind::ShuttingDown))] {
        let rig = shards(1, |it| it);
        let (loader, _) = loader(&rig);
        let (_, waiting, ()) = join!(loader.load(1), loader.load(2), rig.shutdown(ms(grace)));
        assert_eq!(waiting.err().map(|it| it.kind()), expected);
        assert_eq!(
            loader.load(3).await.unwrap_err().kind(),
            ErrorKind::ShuttingDown
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_load_after_a_change_of_topology_goes_by_the_new_one() {
    let rig = shards(1, |it| it);
    let (loader, _) = loader(&rig);
    let later = async {
        rig.replace_node("a", Fake::new([5000])).unwrap();
        loader.load(5000).await
    };
    let (_, old, new) = join!(loader.load(1), loader.load(2), later);
    assert_eq!((old.unwrap(), new.unwrap()), (Some(2), Some(5000)));
}

/// Rows are written while loads with every kind of patience come and go.
#[tokio::test(start_paused = true)]
async fn every_load_ends_in_time_and_sees_what_was_written_before_it() {
    for seed in 0..30 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let rig = shards(2, |it| it.max_in_flight(rng.usize(1..20)));
        let loader = loader(&rig).0.max_batch(rng.usize(1..30));
        let step = |_| match rng.u32(..20) {
            0 => Step::hang(),
            1 => Step::fail(Fault::Transient),
            _ => Step::answer().after(ms(rng.u64(..30))),
        };
        rig.nodes[0].script(Vec::from_iter((0..100).map(step)));
        let caller = async |(key, mut rng): (u32, fastrand::Rng)| {
            sleep(ms(rng.u64(..600))).await;
            let is_there = rig.put(key, key).await.is_ok();
            let (key, limit) = (
                if rng.u32(..30) == 0 { POISON } else { key },
                ms(rng.u64(1..300)),
            );
            let (loader, patience) = (loader.clone().timeout(limit), ms(rng.u64(..400)));
            let (answer, took) = timed(timeout(patience, loader.load(key))).await;
            assert!(took <= limit + Duration::from_millis(1), "seed {seed}");
            match answer {
                Ok(Ok(row)) => assert_eq!(row, is_there.then_some(key), "seed {seed}"),
                Ok(Err(error)) => assert!(error.kind() != ErrorKind::Query || key == POISON),
                Err(_) => {}
            }
        };
        join_all((1000..1200).map(|key| (key, rng.fork())).map(caller)).await;
        sleep(ms(1)).await;
        assert!(
            rig.nodes.iter().all(|node| node.in_flight() == 0),
            "seed {seed}"
        );
    }
}
