//! Servers that die, freeze, restart or refuse us.

use std::time::{Duration, Instant};

use futures::future::join_all;
use shardis::{Availability, ErrorKind, GapReason, HealthReason, HealthStatus};
use shardis_harness::Port;

use super::{POOL, Store, label_shards, use_whole_pool};
use crate::support::*;

pub(crate) async fn a_killed_shard_is_named_with_its_cause_at_once<S: Store>() {
    let stores = join_all((0..4).map(|_| S::start())).await;
    // Two clusters, so that each mode gets to be the first to meet the dead server.
    let lenient = probed(stores.iter().map(S::node)).await;
    let strict = probed(stores.iter().map(S::node)).await;
    label_shards::<S>(&lenient).await;
    strict.all().rows(S::notes).await.unwrap();
    stores[3].server().kill();

    let query = lenient.all().availability(Availability::best_effort());
    let (mut notes, coverage) = promptly(query.rows(S::notes)).await.unwrap().into_parts();
    notes.sort();
    assert_eq!(notes, ["a", "b", "c"]);
    assert_says(only_gap(&coverage, "d").reason(), "connection refused");

    let error = promptly(strict.all().rows(S::notes)).await.unwrap_err();
    let kind = error.kind();
    let needs_all = matches!(
        kind,
        ErrorKind::InsufficientShards {
            total: 4,
            required: 4,
            ..
        }
    );
    assert!(needs_all, "{error}");
    assert_says(error, "connection refused");
}

pub(crate) async fn an_ejected_shard_is_left_alone<S: Store>() {
    let store = S::start().await;
    let proxy = store.server().proxy().await;
    let nodes = [store.node(), S::node_at(proxy.port(), S::PASSWORD)];
    let cluster = build(nodes, options().max_cooldown(NEVER).cooldown(NEVER));
    proxy.refuse().await;
    eject(&cluster, "b").await;
    proxy.mend().await;
    let connections = proxy.connections();

    let query = cluster.all().availability(Availability::best_effort());
    let answer = query.rows(S::notes).await.unwrap();
    let reason = only_gap(answer.coverage(), "b").reason();
    assert!(matches!(reason, GapReason::Skipped { .. }), "{reason}");
    let strict = cluster.all().rows(S::notes).await;
    assert_kind!(strict.unwrap_err(), InsufficientShards);
    let key = (0..100).find(|key: &i64| cluster.owner(key).unwrap().as_str() == "b");
    let write = cluster.key(&key.unwrap()).write(|db| S::add(db, "x")).await;
    assert_kind!(write.unwrap_err(), ShardUnavailable);
    assert_eq!(proxy.connections(), connections);
}

pub(crate) async fn a_frozen_shard_costs_a_deadline_until_it_is_ejected<S: Store>() {
    let limit = Duration::from_secs(2);
    let (frozen, sound) = tokio::join!(S::start(), S::start());
    let options = options().probe_timeout(limit).unhealthy_threshold(2);
    let cluster = build([frozen.node(), sound.node()], options);
    for shard in ["a", "b"] {
        becomes(&cluster, shard, HealthStatus::Healthy).await;
    }
    label_shards::<S>(&cluster).await;
    use_whole_pool::<S>(&cluster).await;
    frozen.server().freeze();
    let query = || cluster.all().availability(Availability::best_effort());

    let start = Instant::now();
    let calls = (0..POOL).map(|_| query().timeout(limit).rows(S::notes));
    for answer in promptly(join_all(calls)).await {
        let (notes, coverage) = answer.unwrap().into_parts();
        assert_eq!(notes, ["b"]);
        let reason = only_gap(&coverage, "a").reason();
        assert!(matches!(reason, GapReason::TimedOut { .. }), "{reason}");
    }
    assert!(start.elapsed() >= limit);

    becomes(&cluster, "a", HealthStatus::Unhealthy).await;
    let answer = promptly(query().rows(S::notes)).await.unwrap();
    let reason = only_gap(answer.coverage(), "a").reason();
    assert!(matches!(reason, GapReason::Skipped { .. }), "{reason}");

    frozen.server().thaw();
    becomes(&cluster, "a", HealthStatus::Healthy).await;
    use_whole_pool::<S>(&cluster).await;
}

pub(crate) async fn a_killed_shard_comes_back_with_its_whole_pool<S: Store>() {
    let store = S::start().await;
    let cluster = probed([store.node()]).await;
    use_whole_pool::<S>(&cluster).await;
    store.server().kill();
    eject(&cluster, "a").await;

    store.server().restart().await;
    becomes(&cluster, "a", HealthStatus::Healthy).await;
    use_whole_pool::<S>(&cluster).await;
    let report = report(&cluster, "a");
    assert!(report.last_error().is_some(), "{report:?}");
}

pub(crate) async fn a_restart_under_an_idle_pool_fails_no_call<S: Store>() {
    let store = S::start().await;
    let (reader, writer) = tokio::join!(probed([store.node()]), probed([store.node()]));
    use_whole_pool::<S>(&reader).await;
    use_whole_pool::<S>(&writer).await;
    store.server().restart().await;

    let write = writer.key(&1).write(|db| S::add(db, "after"));
    write.await.unwrap();
    assert_eq!(reader.key(&1).read(S::notes).await.unwrap(), ["after"]);
    for cluster in [reader, writer] {
        use_whole_pool::<S>(&cluster).await;
        assert_never_blamed(&cluster, "a");
    }
}

pub(crate) async fn a_shard_that_is_down_at_start_up_delays_no_other<S: Store>() {
    let store = S::start().await;
    let (dead, silent) = (Port::reserve(), store.server().proxy().await);
    silent.black_hole();
    let ports = [store.server().port(), dead.number(), silent.port()];
    let cluster = build(ports.map(|port| S::node_at(port, S::PASSWORD)), options());

    let query = cluster.shards(["a", "b"]);
    let query = query.availability(Availability::best_effort());
    let answer = promptly(query.rows(S::notes)).await.unwrap();
    let gap = only_gap(answer.coverage(), "b");
    assert_says(gap.reason(), "connection refused");

    silent.mend().await;
    becomes(&cluster, "c", HealthStatus::Healthy).await;
}

pub(crate) async fn a_wrong_password_is_named_and_not_shown<S: Store>() {
    let password = "not-the-password-0815";
    let store = S::start().await;
    let node = S::node_at(store.server().port(), password);
    let cluster = build([node], options());

    let error = promptly(cluster.key(&1).read(S::notes)).await.unwrap_err();
    assert_says(&error, S::WRONG_PASSWORD);
    let report = eject(&cluster, "a").await;
    assert_eq!(report.reason(), HealthReason::Misconfigured);
    assert_says(report.description(), S::WRONG_PASSWORD);

    let json = serde_json::to_string(&cluster.health()).unwrap();
    let shown = format!("{} {report:?} {cluster:?} {json}", printed(&error));
    assert!(!shown.contains(password), "{shown}");
}
