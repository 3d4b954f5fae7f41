//! Reading a shard afresh after a gap.

use std::{cell::Cell, collections::BTreeMap, time::UNIX_EPOCH};

use futures::TryStreamExt;
use shardis::{
    feed::{Event, Feed, FeedBuilder, Start},
    mongo::mongodb::{
        bson::{Bson, DateTime, Document, doc, oid::ObjectId},
        options::FullDocumentType,
    },
};

use super::rig::*;
use crate::support::SHORT;

/// Ids of five types, in the server's order.
fn mixed_ids(each: u8) -> Vec<Bson> {
    let kinds: [fn(u8) -> Bson; 5] = [
        |n| match n % 3 {
            0 => i32::from(n).into(),
            1 => i64::from(n).into(),
            _ => (f64::from(n) + 0.5).into(),
        },
        // As an expression, this would name a field.
        |n| format!("${n:03}").into(),
        |n| doc! { "part": i32::from(n) }.into(),
        |n| ObjectId::from_bytes([n; 12]).into(),
        |n| DateTime::from_millis(n.into()).into(),
    ];
    kinds
        .into_iter()
        .flat_map(|kind| (0..each).map(kind))
        .collect()
}

async fn fill(rig: &Rig, collection: &str, ids: &[Bson]) {
    let documents = ids.iter().rev().map(|id| doc! { "_id": id, "count": 0 });
    let collection = rig.db(0).collection::<Document>(collection);
    collection.insert_many(documents).await.unwrap();
}

/// A feed that has met a gap, and whose small buffer holds its scan back.
async fn rescanning(rig: &Rig, feed: FeedBuilder<Document>) -> Feed<Document> {
    rig.sets[0].roll_oplog().await;
    let options = quick().max_unacknowledged(20).retry_delay(SHORT);
    let feed = feed
        .options(options)
        .rescan(true)
        .start(Start::At(UNIX_EPOCH));
    let mut feed = feed.await.unwrap();
    expect(&mut feed, &["HistoryLost"]).await;
    feed
}

#[tokio::test]
#[ignore = "needs MongoDB"]
async fn a_rescan_beside_a_writer_leaves_a_copy_equal_to_the_collection() {
    let (rig, ids) = (Rig::start(1).await, mixed_ids(60));
    fill(&rig, "items", &ids[..250]).await;
    let feed = rig.feed("f").full_document(FullDocumentType::UpdateLookup);
    let mut feed = rescanning(&rig, feed).await;

    let (items, mut random) = (rig.items(), fastrand::Rng::with_seed(7));
    let mut write = async || {
        let key = doc! { "_id": &ids[random.usize(..ids.len())] };
        let add = doc! { "$inc": { "count": 1 } };
        match random.u8(..3) {
            0 => items.delete_one(key).await.map(drop),
            _ => items.update_one(key, add).upsert(true).await.map(drop),
        }
        .unwrap();
    };
    let (scanned, mut copy) = (Cell::new(false), BTreeMap::new());
    let writer = async {
        while !scanned.get() {
            write().await;
        }
        rig.insert("last").await;
    };
    let consumer = async {
        while !copy.contains_key("\"last\"") {
            let (event, ack) = next(&mut feed).await.into_parts();
            match event {
                Event::Scanned(change) | Event::Change(change) => {
                    let key = id(&change).unwrap().to_string();
                    match change.full_document {
                        Some(document) => copy.insert(key, document),
                        None => copy.remove(&key),
                    };
                }
                Event::RescanDone => scanned.set(true),
                other => panic!("{other:?}"),
            }
            if !scanned.get() {
                // A write of its own, so that the scan cannot outrun the writer.
                rig.items()
                    .update_one(doc! { "count": 0 }, doc! { "$inc": { "count": 1 } })
                    .await
                    .unwrap();
            }
            ack.ack();
        }
    };
    tokio::join!(writer, consumer);

    let found = items.find(doc! {}).await.unwrap();
    let found = found.map_ok(|item| (item.get("_id").unwrap().to_string(), item));
    assert_eq!(copy, found.try_collect().await.unwrap());
    assert!(!stream(&feed).is_stale());
    finish(feed).await;
}

#[tokio::test]
#[ignore = "needs MongoDB"]
async fn a_broken_scan_goes_on_where_it_was_with_no_second_notice() {
    let (rig, ids) = (Rig::start(1).await, mixed_ids(90));
    fill(&rig, "items", &ids).await;
    let mut feed = rescanning(&rig, rig.feed("f")).await;
    // A cursor's first reply has 101 documents, so each break falls in another type of id.
    let fail_point = doc! {
        "configureFailPoint": "failCommand",
        "mode": { "times": 4 },
        "data": { "failCommands": ["getMore"], "closeConnection": true },
    };
    rig.server(0).admin(fail_point).await;
    for id in &ids {
        expect(&mut feed, &[&format!("Scanned {id}")]).await;
        assert!(stream(&feed).is_stale());
    }
    rig.insert(-1).await;
    expect(&mut feed, &["RescanDone", "Insert -1"]).await;
    assert!(stream(&feed).last_error().is_some());
}

#[tokio::test]
#[ignore = "needs MongoDB"]
async fn a_database_is_scanned_through_the_pipeline_and_without_its_views() {
    let rig = Rig::start(1).await;
    for name in ["one", "two", "unwanted"] {
        fill(&rig, name, &[1.into(), 2.into(), "x".into()]).await;
    }
    rig.db(0).create_collection("empty").await.unwrap();
    rig.db(0)
        .run_command(doc! { "create": "view", "viewOn": "one" })
        .await
        .unwrap();
    let stages = [
        doc! { "$match": { "ns.coll": { "$ne": "unwanted" }, "fullDocument._id": { "$ne": 2 } } },
        doc! { "$unset": "fullDocument.count" },
    ];
    let mut feed = rescanning(&rig, rig.database_feed("f").pipeline(stages)).await;
    for name in ["one", "two"] {
        for id in [Bson::from(1), "x".into()] {
            let (event, ack) = next(&mut feed).await.into_parts();
            let Event::Scanned(found) = event else {
                panic!("{event:?}");
            };
            assert_eq!(found.ns.unwrap().coll.unwrap(), name);
            assert_eq!(found.full_document, Some(doc! { "_id": id }));
            ack.ack();
        }
    }
    expect(&mut feed, &["RescanDone"]).await;
    rig.insert(3).await;
    expect(&mut feed, &["Insert 3"]).await;
    finish(feed).await;
}

#[tokio::test]
#[ignore = "needs MongoDB"]
async fn a_collection_that_is_replaced_or_dropped_is_scanned_as_it_now_is() {
    let rig = Rig::start(1).await;
    rig.insert(1).await;
    fill(&rig, "new", &[2.into()]).await;
    let mut feed = start(rig.feed("f").rescan(true)).await;
    let swap = doc! { "renameCollection": "orders.new", "to": "orders.items", "dropTarget": true };
    rig.server(0).admin(swap).await;
    expect(
        &mut feed,
        &["Rename", "Invalidated", "Scanned 2", "RescanDone"],
    )
    .await;
    rig.items().drop().await.unwrap();
    expect(&mut feed, &["Drop", "Invalidated", "RescanDone"]).await;
    rig.insert(3).await;
    expect(&mut feed, &["Insert 3"]).await;
    finish(feed).await;
}
