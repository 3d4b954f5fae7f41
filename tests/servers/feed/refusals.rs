//! Mistakes that no retry can mend.

use shardis::{
    feed::{Feed, FeedBuilder, FeedErrorKind, MemoryStore, Start, StreamPhase},
    mongo::mongodb::{
        bson::{Document, doc},
        options::{FullDocumentBeforeChangeType::Required, FullDocumentType::UpdateLookup},
    },
};
use shardis_harness::MongoServer;

use super::rig::*;
use crate::support::*;

fn feed_at(url: String) -> FeedBuilder<Document> {
    let cluster = build([node(url)], options());
    Feed::builder("f", &cluster, MemoryStore::new()).options(quick())
}

async fn is_refused(mut feed: Feed<Document>, words: &str) {
    let Ok(answer) = tokio::time::timeout(DEADLINE / 4, feed.recv()).await else {
        panic!("no error says `{words}`: {:?}", feed.health());
    };
    let error = answer.unwrap().unwrap_err();
    assert_eq!(
        (error.kind(), error.shard().as_str()),
        (FeedErrorKind::Config, "a")
    );
    assert_says(&error, words);
    let stream = stream(&feed);
    assert_eq!(
        (stream.phase(), stream.consecutive_failures()),
        (StreamPhase::Terminated, 1)
    );
    let printed = format!("{error} {error:?} {:?}", feed.health());
    assert!(!printed.contains("xyzzy"), "{printed}");
}

#[tokio::test]
#[ignore = "needs MongoDB"]
async fn a_standalone_server_is_told_that_a_replica_set_is_needed() {
    let server = MongoServer::start().await;
    for from in [Start::Now, Start::At(std::time::UNIX_EPOCH)] {
        for feed in [
            feed_at(server.url()),
            feed_at(server.url()).collection("items"),
        ] {
            is_refused(feed.start(from).await.unwrap(), "needs a replica set").await;
        }
    }
}

#[tokio::test]
#[ignore = "needs MongoDB"]
async fn a_wrong_password_is_refused_at_once_and_not_shown() {
    let rig = Rig::start(1).await;
    let user = doc! { "createUser": "app", "pwd": MongoServer::PASSWORD, "roles": ["read"] };
    rig.db(0).run_command(user).await.unwrap();
    let with = |password| {
        feed_at(
            rig.sets[0]
                .url()
                .replace("//", &format!("//app:{password}@")),
        )
    };
    is_refused(start(with("xyzzy-wrong")).await, "uthentication failed").await;

    let mut feed = start(with(MongoServer::PASSWORD)).await;
    rig.insert(1).await;
    expect(&mut feed, &["Insert 1"]).await;
}

#[tokio::test]
#[ignore = "needs MongoDB"]
async fn a_bad_pipeline_is_refused_at_once() {
    let rig = Rig::start(1).await;
    let pipelines = [
        (doc! { "$nonsense": 1 }, "$nonsense"),
        (doc! { "$group": { "_id": 1 } }, "$group"),
        (doc! { "$match": { "a": { "$nonsense": 1 } } }, "$nonsense"),
        (
            doc! { "$match": { "a": { "$regex": "(" } } },
            "egular expression",
        ),
        (doc! { "$set": { "a": { "$nonsense": 1 } } }, "$nonsense"),
        // These fail only once there is an event.
        (
            doc! { "$set": { "a": { "$toInt": "$operationType" } } },
            "parse number",
        ),
        (doc! { "$set": { "a": { "$size": "$ns" } } }, "$size"),
        (doc! { "$unset": "_id" }, "_id as it is"),
        (doc! { "$set": { "_id": "$documentKey" } }, "_id as it is"),
        (doc! { "$replaceWith": "$fullDocument" }, "_id as it is"),
    ];
    for (id, (stage, words)) in (0..).zip(pipelines) {
        let feed = start(rig.feed(&id.to_string()).pipeline([stage])).await;
        rig.insert(id).await;
        is_refused(feed, words).await;
    }
}

#[tokio::test]
#[ignore = "needs MongoDB"]
async fn a_view_or_an_image_that_is_not_kept_is_refused_at_once() {
    let rig = Rig::start(1).await;
    rig.insert(1).await;
    rig.db(0)
        .run_command(doc! { "create": "view", "viewOn": "items" })
        .await
        .unwrap();
    is_refused(start(rig.feed("view").collection("view")).await, "view").await;

    let feed = start(rig.feed("image").full_document_before_change(Required)).await;
    rig.items().delete_one(doc! {}).await.unwrap();
    is_refused(feed, "pre-image").await;
}

#[tokio::test]
#[ignore = "needs MongoDB"]
async fn an_event_too_large_for_the_server_to_send_is_an_error_at_once() {
    let rig = Rig::start(1).await;
    rig.insert(1).await;
    let feed = start(rig.feed("f").full_document(UpdateLookup)).await;
    // The event holds the text twice: as the update, and in the document.
    let grow = doc! { "$set": { "text": "x".repeat(9 << 20) } };
    rig.items().update_one(doc! {}, grow).await.unwrap();
    is_refused(feed, "code 10334").await;
}
