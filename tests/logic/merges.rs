//! When a stream takes its nodes, and what its waits cost.

use std::{
    cmp::Reverse,
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
};

use futures::{StreamExt, TryStreamExt, future::join_all, future::poll_fn, stream};
use shardis::{
    Availability, Cluster, ErrorKind, Fault, HealthOptions, NullsLast, ReactivePolicy,
    testing::{Fake, Step},
};
use tokio::time::sleep;

use crate::rig::{Builder, Rig, ms, timed};

#[tokio::test(start_paused = true)]
async fn a_slow_export_holds_no_trial_of_a_shard_that_it_has_yet_to_reach() {
    let policy = ReactivePolicy::new(HealthOptions::responsive());
    let rig = Rig::with(2, |builder| builder.health(policy)).await;
    rig.eject(1).await;
    rig.nodes[1].answer();
    sleep(ms(1000)).await;

    let mut export = rig.all().max_concurrency(1).stream(|db| db.fetch());
    assert_eq!(export.try_next().await.unwrap(), Some(0));
    assert_eq!(rig.get(1).await.unwrap(), [1]);
    assert_eq!(export.try_next().await.unwrap(), Some(1));
}

#[tokio::test(start_paused = true)]
async fn shards_that_all_hang_cost_a_top_n_one_timeout() {
    let nodes = Vec::from_iter((0..20).map(|n| Fake::new([n, n + 100])));
    for node in &nodes {
        node.always(Step::hang().after_rows(1));
    }
    let rig = Rig::of(nodes, |builder| builder.timeout(ms(1000)));
    let top = rig.all().availability(Availability::best_effort());
    let top = top.limit(20).stream_sorted_by(u32::cmp, |db| db.fetch());
    let (_, took) = timed(top.count()).await;
    assert_eq!(took, ms(1000));
}

#[tokio::test(start_paused = true)]
async fn merges_never_block_each_other_whatever_the_pools_size() {
    for slots in [1, 2, 4, 7] {
        let rig = Rig::with(4, |builder| builder.max_in_flight(slots)).await;
        rig.nodes.iter().for_each(|node| node.delay(ms(5)));
        rig.nodes[2].script([Step::fail(Fault::Transient); 4]);
        let merge = |_| {
            let merge = rig.all().stream_sorted_by(u32::cmp, |db| db.fetch());
            merge.try_collect::<Vec<_>>()
        };
        let (answers, took) = timed(join_all((0..8).map(merge))).await;
        for answer in answers {
            assert_eq!(answer.unwrap(), [0, 1, 2, 3]);
        }
        assert!(took < ms(500), "{slots} slots: {took:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn the_polls_of_a_merge_grow_in_step_with_its_shards() {
    let polls_over = async |shards: u32| {
        let add = |builder: Builder, n: u32| {
            let node = Fake::new([n, n + shards]);
            node.delay(ms(1));
            builder.shard(n.to_string(), node)
        };
        let cluster = (0..shards).fold(Cluster::builder("orders"), add);
        let (cluster, polls) = (cluster.build().unwrap(), &AtomicUsize::new(0));
        let mut merge = cluster.all().stream_sorted_by(u32::cmp, |db| {
            let mut rows = db.fetch();
            stream::poll_fn(move |cx| {
                polls.fetch_add(1, Relaxed);
                rows.poll_next_unpin(cx)
            })
        });
        let mut rows = 0;
        while let Some(row) = poll_fn(|cx| merge.poll_next_unpin(cx)).await {
            assert_eq!(row.unwrap(), rows);
            rows += 1;
        }
        assert_eq!(rows, 2 * shards);
        polls.load(Relaxed)
    };
    let (few, many) = (polls_over(1000).await, polls_over(10_000).await);
    assert!(many <= few * 11, "{few} polls, and then {many}");
}

#[tokio::test(start_paused = true)]
async fn a_top_n_checks_the_order_of_rows_beyond_its_limit() {
    let cluster = Cluster::builder("orders")
        .shard("a", Fake::new([None, Some(900)]))
        .shard("b", Fake::new([Some(5), Some(4)]));
    let cluster = cluster.build().unwrap();
    let top = || cluster.all().limit(2);

    let as_rust = top().stream_sorted_by(|a: &Option<u32>, b| b.cmp(a), |db| db.fetch());
    let error = as_rust.into_answer().await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::OutOfOrder);

    let key = |row: &Option<u32>| Reverse(NullsLast(*row));
    let as_sql = top().stream_sorted_by(move |a, b| key(a).cmp(&key(b)), |db| db.fetch());
    let answer = as_sql.into_answer().await.unwrap();
    assert_eq!(answer.value(), &[None, Some(900)]);
}
