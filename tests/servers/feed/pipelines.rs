//! Pipelines that change between releases, split events, or run in a rescan.

use shardis::{
    feed::{CheckpointStore, Feed},
    mongo::mongodb::{
        bson::{self, Document, doc},
        options::FullDocumentType::UpdateLookup,
    },
};

use super::rig::*;

const LARGE: usize = 9 << 20;

fn split() -> Document {
    doc! { "$changeStreamSplitLargeEvent": {} }
}

#[tokio::test]
#[ignore = "needs MongoDB"]
async fn a_pipeline_that_hides_the_checkpoints_event_gets_the_backlog() {
    let rig = Rig::start(1).await;
    rig.insert(0).await;
    let mut feed = start(rig.feed("f")).await;
    let mut session = rig.server(0).client().start_session().await.unwrap();
    session.start_transaction().await.unwrap();
    let (items, batch) = (rig.items(), (1..=3).map(|id| doc! { "_id": id }));
    items
        .insert_many(batch)
        .session(&mut session)
        .await
        .unwrap();
    session.commit_transaction().await.unwrap();
    expect(&mut feed, &["Insert 1", "Insert 2"]).await;
    finish(feed).await;
    rig.insert(4).await;

    let without = |id: i32| [doc! { "$match": { "fullDocument._id": { "$ne": id } } }];
    let mut feed = start(rig.feed("f").pipeline(without(2))).await;
    expect(&mut feed, &["Insert 3", "Insert 4"]).await;
    finish(feed).await;

    // With no backlog, the server misses the event only when the next one comes.
    let mut feed = start(rig.feed("f").pipeline(without(4))).await;
    shardis_harness::eventually("it opens", async || stream(&feed).last_success().is_some()).await;
    rig.insert(5).await;
    expect(&mut feed, &["Insert 5"]).await;
    finish(feed).await;
}

/// The event holds the text twice: as the update, and in the document.
async fn grow(rig: &Rig, id: i32) {
    let text = doc! { "$set": { "text": "x".repeat(LARGE) } };
    rig.items()
        .update_one(doc! { "_id": id }, text)
        .await
        .unwrap();
}

async fn expect_whole(feed: &mut Feed<Document>) {
    let event = change(feed).await;
    let update = event.update_description.unwrap().updated_fields;
    for part in [update, event.full_document.unwrap()] {
        assert_eq!(part.get_str("text").unwrap().len(), LARGE);
    }
}

#[tokio::test]
#[ignore = "needs MongoDB"]
async fn a_split_event_comes_whole_and_once_and_its_checkpoint_outlives_the_stage() {
    let rig = Rig::start(1).await;
    rig.insert(1).await;
    let splitting = |name| {
        rig.feed(name)
            .full_document(UpdateLookup)
            .pipeline([split()])
    };
    let mut feeds = Vec::new();
    for name in ["same", "plain"] {
        let options = quick().max_unacknowledged(if name == "same" { 100 } else { 1 });
        feeds.push(start(splitting(name).options(options)).await);
    }
    let items = rig.items();
    let raw = items.aggregate([
        doc! { "$changeStream": { "fullDocument": "updateLookup" } },
        split(),
    ]);
    let mut raw = raw.await.unwrap();
    grow(&rig, 1).await;
    for mut feed in feeds {
        expect_whole(&mut feed).await;
        finish(feed).await;
    }
    rig.insert(2).await;
    for builder in [splitting("same"), rig.feed("plain")] {
        let mut feed = start(builder).await;
        expect(&mut feed, &["Insert 2"]).await;
        finish(feed).await;
    }

    // The first release could save a checkpoint between two fragments.
    let first = futures::TryStreamExt::try_next(&mut raw)
        .await
        .unwrap()
        .unwrap();
    let token = bson::to_vec(first.get_document("_id").unwrap()).unwrap();
    let token: String = token.iter().map(|byte| format!("{byte:02x}")).collect();
    let record = serde_json::json!({
        "version": 1, "cluster": rig.cluster.name(), "collection": "items",
        "position": { "after": token }, "owner": null, "lease_ms": 15000,
    });
    for name in ["half", "half plain"] {
        rig.store
            .save(name, "shard/a", &record.to_string(), None)
            .await
            .unwrap();
    }
    let mut feed = start(splitting("half")).await;
    expect_whole(&mut feed).await;
    expect(&mut feed, &["Insert 2"]).await;
    expect(
        &mut start(rig.feed("half plain")).await,
        &["Update 1", "Insert 2"],
    )
    .await;
}

#[tokio::test]
#[ignore = "needs MongoDB"]
async fn a_rescan_gives_what_the_stream_would_whatever_the_collation() {
    let rig = Rig::start(1).await;
    rig.insert(0).await;
    let loose = doc! { "create": "new", "collation": { "locale": "en", "strength": 2 } };
    rig.db(0).run_command(loose).await.unwrap();
    let item = |(id, kind): (&str, &str)| doc! { "_id": id, "kind": kind };
    let items = [("a", "book"), ("B", "book"), ("c", "BOOK")].map(item);
    rig.db(0)
        .collection("new")
        .insert_many(items)
        .await
        .unwrap();
    let books = doc! { "$match": {
        "fullDocument.kind": "book",
        "clusterTime": { "$type": "timestamp" },
        "wallTime": { "$type": "date" },
    } };
    let mut feed = start(rig.feed("f").pipeline([books, split()]).rescan(true)).await;
    let swap = doc! { "renameCollection": "orders.new", "to": "orders.items", "dropTarget": true };
    rig.server(0).admin(swap).await;
    expect(
        &mut feed,
        &[
            "Invalidated",
            "Scanned \"B\"",
            "Scanned \"a\"",
            "RescanDone",
        ],
    )
    .await;
    rig.items()
        .insert_many([("d", "BOOK"), ("e", "book")].map(item))
        .await
        .unwrap();
    expect(&mut feed, &["Insert \"e\""]).await;
    finish(feed).await;
}
