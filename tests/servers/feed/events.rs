//! What a feed gives, and from when.

use std::time::{Duration, UNIX_EPOCH};

use serde::Deserialize;
use shardis::{
    feed::{Event, Start},
    mongo::mongodb::{
        bson::{Document, doc},
        options::{FullDocumentBeforeChangeType, FullDocumentType},
    },
};
use shardis_harness::eventually;

use super::rig::*;

#[derive(Debug, Deserialize, PartialEq)]
struct Item {
    count: i32,
}

#[tokio::test]
#[ignore = "needs MongoDB"]
async fn typed_changes_come_with_their_shard_and_in_its_order() {
    let rig = Rig::start(2).await;
    let mut feed = start(rig.database_feed::<Item>("f").collection("items")).await;
    let mut written = [vec![], vec![]];
    for id in 0..10 {
        let shard = id as usize % 2;
        let (items, key) = (rig.db(shard).collection("items"), doc! { "_id": id });
        items
            .insert_one(doc! { "_id": id, "count": id })
            .await
            .unwrap();
        items
            .update_one(key.clone(), doc! { "$inc": { "count": 1 } })
            .await
            .unwrap();
        items.delete_one(key).await.unwrap();
        rig.insert_into(shard, "other", id).await;
        written[shard].extend([
            (format!("Insert {id}"), Some(id)),
            (format!("Update {id}"), None),
            (format!("Delete {id}"), None),
        ]);
    }
    let mut seen = [vec![], vec![]];
    for _ in 0..30 {
        let delivery = next(&mut feed).await;
        let Event::Change(change) = delivery.event() else {
            panic!("{delivery:?}");
        };
        let count = change.full_document.as_ref().map(|item| item.count);
        seen[usize::from(delivery.shard().as_str() == "b")].push((line(delivery.event()), count));
        delivery.ack();
    }
    assert_eq!(seen, written);
    finish(feed).await;
}

#[tokio::test]
#[ignore = "needs MongoDB"]
async fn starting_now_gives_nothing_earlier_and_misses_nothing_later() {
    let rig = Rig::start(1).await;
    for round in 0..10 {
        rig.insert(format!("before {round}")).await;
        let mut feed = start(rig.feed(&format!("feed {round}"))).await;
        rig.insert(round).await;
        expect(&mut feed, &[&format!("Insert {round}")]).await;
        finish(feed).await;
    }
}

#[tokio::test]
#[ignore = "needs MongoDB"]
async fn starting_at_a_time_gives_that_second_and_later() {
    let rig = Rig::start(1).await;
    let (mut witness, mut seconds) = (start(rig.feed("witness")).await, Vec::new());
    eventually("the writes span two seconds", async || {
        rig.insert(seconds.len() as i32).await;
        seconds.push(change(&mut witness).await.cluster_time.unwrap().time);
        seconds.first() != seconds.last()
    })
    .await;
    let last = seconds.len() - 1;
    let at = |second: u32| Start::At(UNIX_EPOCH + Duration::from_secs(second.into()));
    let ahead = rig
        .feed("ahead")
        .start(at(seconds[last] + 3600))
        .await
        .unwrap();
    rig.insert(-1).await;

    let mut feed = rig.feed("late").start(at(seconds[last])).await.unwrap();
    expect(&mut feed, &[&format!("Insert {last}"), "Insert -1"]).await;
    let mut feed = rig.feed("early").start(at(0)).await.unwrap();
    expect(&mut feed, &["Insert 0"]).await;
    eventually("a feed from the future has opened", async || {
        stream(&ahead).last_success().is_some()
    })
    .await;
    assert_eq!(stream(&ahead).events(), 0);
    finish(ahead).await;
}

#[tokio::test]
#[ignore = "needs MongoDB"]
async fn a_database_feed_covers_its_collections_and_no_other_database() {
    let rig = Rig::start(1).await;
    let mut feed = start(rig.database_feed::<Document>("f")).await;
    rig.insert_into(0, "one", 1).await;
    let elsewhere = rig.server(0).client().database("elsewhere");
    elsewhere
        .collection("one")
        .insert_one(doc! {})
        .await
        .unwrap();
    rig.insert_into(0, "two", 2).await;
    for name in ["one", "two"] {
        let place = change(&mut feed).await.ns.unwrap();
        assert_eq!((&*place.db, place.coll.as_deref()), ("orders", Some(name)));
    }
    // Only the database's own end is a gap.
    rig.db(0)
        .collection::<Document>("one")
        .drop()
        .await
        .unwrap();
    rig.insert(3).await;
    expect(&mut feed, &["Drop", "Insert 3"]).await;
    finish(feed).await;
}

#[tokio::test]
#[ignore = "needs MongoDB"]
async fn a_pipeline_filters_and_reshapes() {
    let rig = Rig::start(1).await;
    let stages = [
        doc! { "$match": { "fullDocument.public": true } },
        doc! { "$unset": "fullDocument.secret" },
    ];
    let mut feed = start(rig.feed("f").pipeline(stages)).await;
    let items = [1, 2].map(|id| doc! { "_id": id, "public": id == 2, "secret": 7 });
    rig.items().insert_many(items).await.unwrap();
    let shown = change(&mut feed).await.full_document;
    assert_eq!(shown, Some(doc! { "_id": 2, "public": true }));
    finish(feed).await;
}

#[tokio::test]
#[ignore = "needs MongoDB"]
async fn an_update_comes_with_its_document_before_and_after_if_asked() {
    let rig = Rig::start(1).await;
    let images = doc! { "create": "items", "changeStreamPreAndPostImages": { "enabled": true } };
    rig.db(0).run_command(images).await.unwrap();
    rig.items()
        .insert_one(doc! { "_id": 1, "count": 1 })
        .await
        .unwrap();
    let feed = rig
        .database_feed::<Item>("f")
        .full_document(FullDocumentType::UpdateLookup);
    let mut feed =
        start(feed.full_document_before_change(FullDocumentBeforeChangeType::Required)).await;
    rig.items()
        .update_one(doc! {}, doc! { "$inc": { "count": 1 } })
        .await
        .unwrap();
    let update = change(&mut feed).await;
    assert_eq!(update.full_document_before_change, Some(Item { count: 1 }));
    assert_eq!(update.full_document, Some(Item { count: 2 }));
    finish(feed).await;
}

#[tokio::test]
#[ignore = "needs MongoDB"]
async fn an_event_that_does_not_fit_is_handed_over_with_its_bytes() {
    let rig = Rig::start(1).await;
    let mut feed = start(rig.database_feed::<Item>("f")).await;
    let items = [doc! { "_id": 1, "count": "many" }, doc! { "count": 2 }];
    rig.items().insert_many(&items).await.unwrap();
    let delivery = next(&mut feed).await;
    let Event::Undecodable(odd) = delivery.event() else {
        panic!("{delivery:?}");
    };
    let event = Document::from_reader(odd.bytes()).unwrap();
    assert_eq!(event.get_document("fullDocument"), Ok(&items[0]));
    crate::support::assert_says(odd.cause(), "expected i32");
    delivery.ack();
    assert_eq!(
        change(&mut feed).await.full_document,
        Some(Item { count: 2 })
    );
    finish(feed).await;
}
