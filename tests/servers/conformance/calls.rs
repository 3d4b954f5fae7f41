//! Calls that are cut off, mistaken, slow or abandoned, on a sound server.

use std::{fs, io};

use futures::{FutureExt, StreamExt, future::join_all, stream};
use shardis::{Availability, HealthStatus};
use shardis_harness::eventually;
use tokio::sync::Notify;

use super::{DriverError, POOL, Store, use_whole_pool};
use crate::support::*;

pub(super) async fn until_stalled(store: &impl Store, calls: usize) {
    let what = format!("the server runs {calls} stalled calls");
    eventually(&what, async || store.stalled().await == calls).await;
}

pub(crate) async fn a_write_whose_reply_is_lost_is_unknown_and_applied_once<S: Store>() {
    let store = S::start().await;
    let proxy = store.server().proxy().await;
    let cluster = probed([S::node_at(proxy.port(), S::PASSWORD)]).await;

    proxy.cut_reply_to(S::COMMIT.unwrap_or("only-once"), 0);
    let write = cluster.key(&1).write(|db| S::add(db, "only-once"));
    assert_kind!(promptly(write).await.unwrap_err(), OutcomeUnknown);
    assert_eq!(cluster.key(&1).read(S::notes).await.unwrap(), ["only-once"]);
}

pub(crate) async fn a_key_is_offered_again_just_when_the_server_has_nothing_of_its_write<
    S: Store,
>() {
    let store = S::start().await;
    let cluster = probed([store.node()]).await;
    let refused = cluster.keys([1]).write(|db, _| S::blunder(db)).await;
    assert_eq!(refused.unwrap_err().coverage().unwrap().unserved([1]), [1]);

    let halfway = cluster
        .keys([1])
        .write(|db, _| S::add_and_blunder(db, "half"));
    let offered = halfway.await.unwrap_err().coverage().unwrap().unserved([1]);
    let held = cluster.key(&1).read(S::notes).await.unwrap();
    assert_eq!(offered.len() + held.len(), 1, "{offered:?} and {held:?}");
    assert_never_blamed(&cluster, "a");
}

pub(crate) async fn a_reply_cut_short_is_never_taken_for_the_answer<S: Store>() {
    let store = S::start().await;
    let proxy = store.server().proxy().await;
    let cluster = probed([S::node_at(proxy.port(), S::PASSWORD)]).await;
    let note = "n".repeat(1000);
    for _ in 0..20 {
        let write = cluster.key(&1).write(|db| S::add(db, &note));
        write.await.unwrap();
    }

    // Armed at each attempt, so that no retry gets through.
    let cut = cluster.all().availability(Availability::best_effort());
    let cut = cut.rows(|db| {
        proxy.cut_next_reply_after(10_000);
        S::notes(db)
    });
    assert_kind!(promptly(cut).await.unwrap_err(), InsufficientShards);

    proxy.mend().await;
    assert_eq!(cluster.key(&1).read(S::notes).await.unwrap().len(), 20);
}

pub(crate) async fn a_callers_error_fails_the_call_and_blames_no_node<S: Store>() {
    let store = S::start().await;
    let cluster = probed([store.node(), store.node()]).await;
    for _ in 0..10 {
        let query = cluster.all().availability(Availability::best_effort());
        let read = query.read(S::blunder).await.unwrap_err();
        let write = cluster.key(&1).write(S::blunder).await.unwrap_err();
        for error in [read, write] {
            assert_kind!(error, Query);
            let cause = error.driver_error::<DriverError<S>>();
            assert!(cause.is_some_and(S::is_blunder), "{error}");
        }
    }
    assert_never_blamed(&cluster, "a");
    assert_never_blamed(&cluster, "b");
}

pub(crate) async fn a_closures_own_io_error_blames_no_node<S: Store>()
where
    DriverError<S>: From<io::Error>,
{
    let store = S::start().await;
    let cluster = probed([store.node()]).await;
    let missing = |db| async move {
        S::notes(db).await?;
        Ok(fs::read("/no/such/template")?)
    };
    for _ in 0..10 {
        assert_kind!(cluster.key(&1).read(missing).await.unwrap_err(), Query);
        assert_kind!(cluster.key(&1).write(missing).await.unwrap_err(), Query);
    }
    assert_never_blamed(&cluster, "a");
}

pub(crate) async fn slow_calls_stop_on_the_server_and_eject_nothing<S: Store>() {
    let store = S::start().await;
    let cluster = probed([store.node()]).await;
    use_whole_pool::<S>(&cluster).await;
    for _ in 0..10 {
        let call = cluster.key(&1).timeout(SHORT).read(S::stall);
        assert_kind!(promptly(call).await.unwrap_err(), Timeout);
    }
    cluster.probe_now().await;
    assert!(report(&cluster, "a").status().serves());
    use_whole_pool::<S>(&cluster).await;
    until_stalled(&store, 0).await;
}

pub(crate) async fn a_thousand_abandoned_calls_leave_nothing_running<S: Store>() {
    let store = S::start().await;
    let cluster = probed([store.node()]).await;
    let stall = || cluster.key(&1).timeout(NEVER).read(S::stall);

    // These are known to have reached the server.
    tokio::select! {
        _ = join_all((0..POOL).map(|_| stall())) => panic!("the calls ended"),
        () = until_stalled(&store, POOL) => {}
    }
    // These are dropped wherever they are: queued, connecting, sending or waiting.
    let calls = stream::iter(0..1000).for_each_concurrent(25, |number| {
        let dropped = tokio::time::timeout(SHORT * (number % 50) / 50, stall());
        dropped.map(|result| assert!(result.is_err(), "{result:?}"))
    });
    calls.await;

    use_whole_pool::<S>(&cluster).await;
    until_stalled(&store, 0).await;
    assert_never_blamed(&cluster, "a");
}

pub(crate) async fn the_probe_passes_while_every_connection_is_busy<S: Store>() {
    let store = S::start().await;
    let cluster = probed([store.node()]).await;
    let before = report(&cluster, "a").last_success();
    let probe = async {
        until_stalled(&store, POOL).await;
        cluster.probe_now().await;
        report(&cluster, "a")
    };
    let report = tokio::select! {
        _ = join_all((0..POOL).map(|_| cluster.key(&1).read(S::stall))) => panic!("the calls ended"),
        report = probe => report,
    };
    assert_eq!(report.status(), HealthStatus::Healthy, "{report:?}");
    assert_eq!(report.last_error(), None);
    assert!(report.last_success() > before);
}

pub(crate) async fn shutdown_waits_for_calls_and_closes_connections<S: Store>() {
    let store = S::start().await;
    let proxy = store.server().proxy().await;
    let cluster = probed([S::node_at(proxy.port(), S::PASSWORD)]).await;
    use_whole_pool::<S>(&cluster).await;

    let (leased, go) = (&Notify::new(), &Notify::new());
    let in_flight = cluster.key(&1).write(|db| async move {
        leased.notify_one();
        go.notified().await;
        S::add(db, "last").await
    });
    let closing = async {
        leased.notified().await;
        let mut shutdown = std::pin::pin!(cluster.shutdown(NEVER));
        assert!(futures::poll!(&mut shutdown).is_pending());
        let late = cluster.key(&1).read(S::notes).await;
        assert_kind!(late.unwrap_err(), ShuttingDown);
        go.notify_one();
        shutdown.await;
    };
    let (written, ()) = promptly(async { tokio::join!(in_flight, closing) }).await;
    written.unwrap();

    let left = if S::KEEPS_CONNECTIONS { POOL } else { 0 };
    let closed = async || proxy.open_connections() <= left;
    eventually("the node's connections are closed", closed).await;
}

pub(crate) async fn shutdown_stops_calls_that_outlast_the_grace_time<S: Store>() {
    let store = S::start().await;
    let cluster = probed([store.node()]).await;
    let (stalled, ()) = tokio::join!(cluster.key(&1).read(S::stall), async {
        until_stalled(&store, 1).await;
        promptly(cluster.shutdown(SHORT)).await;
    });
    assert_kind!(stalled.unwrap_err(), ShuttingDown);
    until_stalled(&store, 0).await;
}
