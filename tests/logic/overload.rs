//! A node that is offered more than it can do, by callers who do not wait for each other.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU32, Ordering::Relaxed},
    },
    time::Duration,
};

use futures::{StreamExt, future::join_all, stream::FuturesUnordered};
use shardis::{ErrorKind, HealthOptions, HealthStatus, ReactivePolicy, testing::FakeError};
use tokio::{
    sync::Semaphore,
    time::{Instant, sleep, sleep_until, timeout},
};

use crate::rig::{Rig, ms, timed};

/// What became of the calls in the second half of a run.
#[derive(Debug, Default)]
struct Counts {
    completed: u32,
    refused: u32,
    lost: u32,
}

/// Starts `rate` calls a second. A call gives `None` if its caller gave up.
async fn offer<F>(rate: u32, seconds: u32, call: impl Fn(u32) -> F) -> Counts
where
    F: Future<Output = Option<Result<(), ErrorKind>>>,
{
    let (start, call, total) = (Instant::now(), &call, rate * seconds);
    let one = |number| async move {
        sleep_until(start + ms(1000) * number / rate).await;
        (number, call(number).await)
    };
    let mut calls: FuturesUnordered<_> = (0..total).map(one).collect();
    let mut counts = Counts::default();
    while let Some((number, ending)) = calls.next().await {
        match ending {
            _ if number < total / 2 => {}
            Some(Ok(())) => counts.completed += 1,
            Some(Err(ErrorKind::Overloaded)) => counts.refused += 1,
            _ => counts.lost += 1,
        }
    }
    counts
}

async fn take(time: Duration) -> Result<(), FakeError> {
    sleep(time).await;
    Ok(())
}

fn ending<T>(result: Result<T, shardis::Error>) -> Option<Result<(), ErrorKind>> {
    Some(result.map(drop).map_err(|error| error.kind()))
}

#[tokio::test(start_paused = true)]
async fn writes_beyond_capacity_are_refused_unsent_and_the_rest_complete() {
    for rate in [125, 200, 1000] {
        let rig = &Rig::with(1, |builder| builder.max_in_flight(10).timeout(ms(1000))).await;
        rig.nodes[0].delay(ms(100));
        let write = |row| async move {
            let result = rig.key(&0).write(|db| db.insert([row + 1])).await;
            let is_there = rig.nodes[0].rows().contains(&(row + 1));
            assert_eq!(result.is_ok(), is_there, "{result:?}");
            ending(result)
        };
        let counts = offer(rate, 20, write).await;
        assert!(counts.completed >= 950 && counts.lost == 0, "{counts:?}");
        assert_eq!(rig.status("a"), HealthStatus::Healthy);
    }
}

#[tokio::test(start_paused = true)]
async fn most_refusals_cost_their_callers_no_wait() {
    let rig = &Rig::with(1, |builder| builder.max_in_flight(10).timeout(ms(1000))).await;
    let late = &AtomicU32::new(0);
    let read = |_| async move {
        let (result, took) = timed(rig.key(&0).read(|_| take(ms(100)))).await;
        late.fetch_add(u32::from(result.is_err() && !took.is_zero()), Relaxed);
        ending(result)
    };
    let counts = offer(300, 20, read).await;
    assert!(late.load(Relaxed) < counts.refused / 10, "{late:?}");
}

#[tokio::test(start_paused = true)]
async fn uneven_calls_under_the_default_timeout_keep_a_node_at_work() {
    for rate in [125, 400] {
        let rig = &Rig::with(1, |builder| builder.max_in_flight(10)).await;
        let mut rng = fastrand::Rng::with_seed(1);
        let cost = |_| ms(if rng.u32(..10) == 0 { 550 } else { 50 });
        let costs = &Vec::from_iter((0..rate * 120).map(cost));
        let read = |n| async move { ending(rig.key(&0).read(|_| take(costs[n as usize])).await) };
        let counts = offer(rate, 120, read).await;
        assert!(counts.completed >= 5400 && counts.lost < 30, "{counts:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn fan_outs_beyond_capacity_agree_on_which_are_served() {
    for rate in [125, 500] {
        let rig = &Rig::with(4, |builder| builder.max_in_flight(10).timeout(ms(1000))).await;
        let read = |_| async move { ending(rig.all().read(|_| take(ms(100))).await) };
        let counts = offer(rate, 20, read).await;
        assert!(counts.completed >= 900, "{counts:?}");
    }
}

/// Work that takes one of a server's cores, and is done whether or not its caller still waits.
fn on_a_core(cores: &Arc<Semaphore>) -> impl Future<Output = Result<(), FakeError>> + use<> {
    let cores = cores.clone();
    let running = tokio::spawn(async move {
        let _core = cores.acquire().await;
        take(ms(100)).await
    });
    async { running.await.unwrap() }
}

#[tokio::test(start_paused = true)]
async fn a_server_with_less_room_than_its_limit_says_still_does_its_work() {
    for rate in [50, 120, 400] {
        let rig = &Rig::with(1, |builder| builder.timeout(ms(1000))).await;
        let cores = &Arc::new(Semaphore::new(4));
        let read = |_| async move { ending(rig.key(&0).read(|_| on_a_core(cores)).await) };
        let counts = offer(rate, 60, read).await;
        assert!(counts.completed >= 1080, "{rate}: {counts:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_node_that_our_own_calls_have_crowded_is_not_ejected() {
    let policy = ReactivePolicy::new(HealthOptions::production());
    let rig = &Rig::with(1, |builder| builder.health(policy).timeout(ms(1000))).await;
    let cores = &Semaphore::new(4);
    let work = |_| async {
        let _core = cores.acquire().await;
        take(ms(100)).await
    };
    let read = |_| async move { ending(rig.key(&0).read(work).await) };
    let counts = offer(120, 20, read).await;
    assert!(counts.completed >= 360, "{counts:?}");
}

#[tokio::test(start_paused = true)]
async fn callers_with_timeouts_of_their_own_are_served_too() {
    for limit in [4, 1024] {
        let rig = &Rig::with(1, |builder| builder.max_in_flight(limit)).await;
        let cores = &Arc::new(Semaphore::new(4));
        let read = |_| async move {
            let read = rig.key(&0).read(|_| on_a_core(cores));
            ending(timeout(ms(1000), read).await.ok()?)
        };
        let counts = offer(120, 40, read).await;
        assert!(counts.completed >= 720, "{limit}: {counts:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_node_that_is_slow_and_has_room_refuses_nothing() {
    let rig = &Rig::with(1, |builder| builder.timeout(ms(1000))).await;
    let cost = |n: u32| {
        ms(if n < 600 {
            10
        } else {
            100 + u64::from(n) * 389 % 1100
        })
    };
    let read = |n| async move { ending(rig.key(&0).read(|_| take(cost(n))).await) };
    let counts = offer(200, 30, read).await;
    assert!(counts.completed > 2400 && counts.refused == 0, "{counts:?}");
}

#[tokio::test(start_paused = true)]
async fn a_burst_is_not_judged_by_its_first_calls_or_by_an_overload_that_is_over() {
    let rig = &Rig::with(1, |builder| builder.max_in_flight(10).timeout(ms(1000))).await;
    let read = |cost| async move { ending(rig.key(&0).read(|_| take(ms(cost))).await) };
    let slow_first = (0..120).map(|n| read(if n < 20 { 350 } else { 5 }));
    assert_eq!(join_all(slow_first).await, [Some(Ok(())); 120]);

    let report = rig.key(&0).timeout(ms(60_000)).read(|_| take(ms(30_000)));
    let meanwhile = async {
        offer(300, 5, |_| read(100)).await;
        sleep(ms(500)).await;
        join_all((0..360).map(|_| read(20))).await
    };
    assert_eq!(futures::join!(report, meanwhile).1, [Some(Ok(())); 360]);
}

#[tokio::test(start_paused = true)]
async fn a_burst_that_fits_in_the_deadline_is_served_whole() {
    let rig = &Rig::with(1, |builder| builder.max_in_flight(10).timeout(ms(1000))).await;
    let read = |_| async move { ending(rig.key(&0).read(|_| take(ms(100))).await) };
    for overloaded_before in [false, true] {
        if overloaded_before {
            offer(300, 4, read).await;
        }
        let endings = join_all((0..90).map(read)).await;
        assert_eq!(endings, [Some(Ok(())); 90]);
    }
}
