//! A stream among the members of a replica set.

use shardis::{feed::MemoryStore, mongo::mongodb::bson::doc};
use shardis_harness::{MongoSet, eventually};

use super::rig::*;
use crate::support::*;

async fn rig(set: MongoSet, options: &str) -> Rig {
    Rig {
        cluster: probed([node(set.url() + options)]).await,
        store: MemoryStore::new(),
        sets: vec![set],
    }
}

async fn insert_on(rig: &Rig, member: usize, id: i32) {
    let db = rig.sets[0].members()[member].client().database("orders");
    db.collection("items")
        .insert_one(doc! { "_id": id })
        .await
        .unwrap();
}

#[tokio::test]
#[ignore = "needs MongoDB"]
async fn a_stream_outlasts_an_election_and_leaves_a_member_that_stops_replicating() {
    let rig = rig(MongoSet::start(3).await, "").await;
    let mut feed = start(rig.feed("f")).await;
    finish(start(rig.feed("asleep")).await).await;
    rig.insert(1).await;
    expect(&mut feed, &["Insert 1"]).await;
    rig.sets[0].step_down().await;
    rig.sets[0].elect(1).await;
    insert_on(&rig, 1, 2).await;
    expect(&mut feed, &["Insert 2"]).await;

    let stop = |mode| doc! { "configureFailPoint": "rsSyncApplyStop", "mode": mode };
    rig.server(0).admin(stop("alwaysOn")).await;
    for id in [3, 4] {
        insert_on(&rig, 1, id).await;
        expect(&mut feed, &[&format!("Insert {id}")]).await;
    }
    // So it was not a broken cursor that brought it to the primary.
    assert_eq!(stream(&feed).last_error(), None);
    let mut asleep = start(rig.feed("asleep")).await;
    expect(
        &mut asleep,
        &["Insert 1", "Insert 2", "Insert 3", "Insert 4"],
    )
    .await;
    rig.server(0).admin(stop("off")).await;
}

#[tokio::test]
#[ignore = "needs MongoDB"]
async fn a_member_whose_oplog_is_longer_spares_the_feed_a_gap() {
    let rig = rig(MongoSet::start_forgetful(2).await, "").await;
    let larger = doc! { "replSetResizeOplog": 1, "size": 990.0 };
    rig.sets[0].members()[1].admin(larger).await;
    finish(start(rig.feed("f")).await).await;
    rig.insert(1).await;
    rig.sets[0].roll_oplog().await;
    let mut feed = start(rig.feed("f")).await;
    expect(&mut feed, &["Insert 1"]).await;
    finish(feed).await;
}

#[tokio::test]
#[ignore = "needs MongoDB"]
async fn a_secondary_that_is_left_alone_is_a_failure_and_not_a_quiet_collection() {
    let rig = rig(MongoSet::start(2).await, "&readPreference=secondary").await;
    let mut feed = start(rig.feed("f")).await;
    rig.insert(1).await;
    expect(&mut feed, &["Insert 1"]).await;
    rig.server(0).kill();
    tokio::time::sleep(std::time::Duration::from_secs(35)).await;
    eventually("the stream fails", async || {
        stream(&feed).consecutive_failures() > 0
    })
    .await;
    assert!(
        stream(&feed)
            .last_error()
            .unwrap()
            .contains("replicated nothing")
    );
}
