//! Several instances of one feed.

use shardis_query::Cluster;
use tokio::time::Instant;

use super::{rig::*, store::Way};
use crate::{CheckpointStore, Feed, Start};

#[tokio::test(start_paused = true)]
async fn a_joining_instance_gets_its_share_once_the_owner_has_drained() {
    let rig = Rig::<2>::new();
    let mut first = rig.start().await;
    rig.logs[1].write(1..=3);
    let in_hand = next(&mut first).await;
    let mut second = rig.start().await;
    wait(9).await;
    assert_eq!((held(&first), held(&second)), ("ab".into(), "".into()));

    in_hand.ack();
    wait(1).await;
    assert_eq!((held(&first), held(&second)), ("a".into(), "b".into()));
    assert!(drain(&mut first).await.is_empty());
    assert_eq!(drain(&mut second).await, ["b 2", "b 3"]);
}

#[tokio::test(start_paused = true)]
async fn the_shards_of_one_that_leaves_move_without_waiting_for_a_lease() {
    let rig = Rig::<3>::new();
    let (first, second) = (rig.start().await, rig.start().await);
    wait(60).await;
    assert_eq!((held(&first), held(&second)), ("ab".into(), "c".into()));
    first.shutdown().await.unwrap();
    wait(5).await;
    assert_eq!(held(&second), "abc");
}

#[tokio::test(start_paused = true)]
async fn one_that_is_cut_off_stops_before_it_is_replaced_and_cannot_undo_a_checkpoint() {
    let rig = Rig::<1>::new();
    let (mut first, line) = rig.start_on_line().await;
    let (mut second, cut) = (rig.start().await, Instant::now());
    rig.logs[0].write(1..=3);
    let late = next(&mut first).await;
    line.set(Way::Refusing);

    let again = next(&mut second).await;
    assert_eq!((show(&again), cut.elapsed()), ("a 1".into(), secs(15)));
    again.ack();
    assert!(drain(&mut first).await.is_empty());
    assert_eq!(drain(&mut second).await, ["a 2", "a 3"]);
    assert_eq!(
        rig.store.list(NAME).await.unwrap().len(),
        2,
        "it is off the roster"
    );

    late.ack();
    line.set(Way::Open);
    for _ in 0..30 {
        wait(1).await;
        assert_eq!(rig.saved("a").await, 3);
    }
    assert_eq!((held(&first), held(&second)), ("".into(), "a".into()));
}

#[tokio::test(start_paused = true)]
async fn an_outage_of_the_store_for_all_moves_no_shard() {
    let rig = Rig::<4>::new();
    let instances = [rig.start_on_line().await, rig.start_on_line().await];
    let shares = || instances.each_ref().map(|(feed, _)| held(feed));
    wait(60).await;
    assert_eq!(shares(), ["ab", "cd"]);
    instances
        .iter()
        .for_each(|(_, line)| line.set(Way::Refusing));
    wait(600).await;
    for (_, line) in &instances {
        line.set(Way::Open);
        wait(10).await;
        assert_eq!(shares(), ["ab", "cd"]);
    }
}

#[tokio::test(start_paused = true)]
async fn no_shard_is_given_up_for_an_instance_with_another_topology() {
    let rig = Rig::<3>::new();
    let newer = rig.start().await;
    let older = Cluster::builder("orders").shard("a", rig.logs[0].clone());
    let older = older.build().unwrap();
    let builder = Feed::<u32, _>::builder(NAME, &older, rig.store.clone());
    let _older = builder.start(Start::Now).await.unwrap();
    for _ in 0..60 {
        wait(1).await;
        assert_eq!(held(&newer), "abc");
    }
}

#[tokio::test(start_paused = true)]
async fn when_the_store_loses_a_dead_owners_record_its_successor_remembers_it() {
    let rig = Rig::<1>::new();
    rig.logs[0].write([1]);
    let (_first, line) = rig.start_on_line().await;
    let mut second = rig.start().await;
    line.set(Way::Refusing);
    rig.logs[0].write([2]);
    for entry in rig.store.list(NAME).await.unwrap() {
        rig.store
            .delete(NAME, entry.key(), entry.revision())
            .await
            .unwrap();
    }
    wait(15).await;
    assert_eq!(
        held(&second),
        "",
        "the owner has a lease's time to put it back"
    );
    assert_eq!(drain(&mut second).await, ["a 2"]);
}
