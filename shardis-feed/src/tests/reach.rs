//! Instances that differ in which shards they can read.

use shardis_core::HealthStatus::{Healthy, Unhealthy};
use shardis_query::Cluster;

use super::{log::Log, rig::*};
use crate::{
    CheckpointStore, Feed, Start,
    record::{Presence, Subject},
    source::Trouble,
};

/// An instance with ways of its own to the shards, which can be cut.
async fn apart<const N: usize>(rig: &Rig<N>) -> (Numbers, [Log; N]) {
    let ways = rig.logs.each_ref().map(Log::another_way);
    let shards = ('a'..).zip(&ways);
    let builder = shards.fold(Cluster::builder("orders"), |builder, (id, way)| {
        builder.shard(id.to_string(), way.clone())
    });
    let builder = Feed::builder(NAME, &builder.build().unwrap(), rig.store.clone());
    (builder.start(Start::Now).await.unwrap(), ways)
}

fn refused() -> Option<Trouble> {
    Some(Trouble::Retryable("connection refused".into()))
}

#[tokio::test(start_paused = true)]
async fn a_shard_moves_to_the_instance_that_can_read_it_and_shares_even_out_afterwards() {
    for trouble in [
        refused(),
        Some(Trouble::Terminal("a wrong password".into())),
    ] {
        let rig = Rig::<2>::new();
        let (first, ways) = apart(&rig).await;
        let mut second = rig.start().await;
        wait(60).await;
        assert_eq!((held(&first), held(&second)), ("a".into(), "b".into()));
        ways[0].cut(trouble);
        wait(2).await;
        rig.logs[0].write([1]);
        wait(28).await;
        for _ in 0..600 {
            assert_eq!((held(&first), held(&second)), ("".into(), "ab".into()));
            wait(1).await;
        }
        assert_eq!(drain(&mut second).await, ["a 1"]);

        ways[0].cut(None);
        wait(40).await;
        assert_eq!((held(&first).len(), held(&second).len()), (1, 1));
    }
}

#[tokio::test(start_paused = true)]
async fn two_instances_that_each_miss_a_shard_exchange_them() {
    let rig = Rig::<2>::new();
    let ((first, of_first), (second, of_second)) = (apart(&rig).await, apart(&rig).await);
    wait(60).await;
    of_first[0].cut(refused());
    of_second[1].cut(refused());
    wait(40).await;
    assert_eq!((held(&first), held(&second)), ("b".into(), "a".into()));
    assert_eq!(
        [&first, &second].map(|it| it.health().status()),
        [Healthy; 2]
    );
}

#[tokio::test(start_paused = true)]
async fn a_shard_that_is_down_for_all_stays_with_the_one_that_reports_it() {
    let rig = Rig::<2>::new();
    let (first, second) = (rig.start().await, rig.start().await);
    wait(60).await;
    rig.logs[0].refuse();
    for _ in 0..600 {
        wait(1).await;
        assert_eq!((held(&first), held(&second)), ("a".into(), "b".into()));
    }
    assert_eq!(first.health().status(), Unhealthy);
}

#[tokio::test(start_paused = true)]
async fn a_shard_is_taken_back_when_the_one_that_could_read_it_leaves() {
    let rig = Rig::<1>::new();
    let (first, ways) = apart(&rig).await;
    let second = rig.start().await;
    ways[0].cut(refused());
    wait(40).await;
    assert_eq!(held(&second), "a");
    second.shutdown().await.unwrap();
    wait(60).await;
    assert_eq!(
        (held(&first), first.health().status()),
        ("a".into(), Unhealthy)
    );
}

#[tokio::test(start_paused = true)]
async fn a_shard_is_offered_to_an_earlier_release_and_taken_back_if_it_is_left() {
    let rig = Rig::<1>::new();
    let feed = rig.start().await;
    let subject = Subject {
        cluster: "orders".into(),
        collection: Some("items".into()),
    };
    let view = subject.view(&["a".into()].into());
    let earlier = Presence {
        lease: secs(3600),
        view: view.clone(),
        reach: None,
    };
    let record = earlier.write();
    rig.store
        .save(NAME, "instance/old", &record, None)
        .await
        .unwrap();
    rig.logs[0].refuse();
    wait(15).await;
    assert!(rig.record("a").await["owner"].is_null());
    // With another view it is no peer, so the earlier release counts every shard as its share.
    let key = format!("instance/{}", feed.health().instance());
    let ours = rig.store.load(NAME, &key).await.unwrap().unwrap();
    assert_ne!(Presence::read(ours.value()).unwrap().view, view);

    let mut was_taken_back = false;
    for _ in 0..40 {
        wait(1).await;
        was_taken_back |= held(&feed) == "a";
    }
    assert!(was_taken_back);
}
