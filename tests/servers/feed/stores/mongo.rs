//! Checkpoints in MongoDB.

use shardis::{
    feed::MongoStore,
    mongo::mongodb::{
        Client,
        bson::{Bson, Document, doc},
    },
};
use shardis_harness::{MongoServer, MongoSet};

use super::*;

async fn store(url: String) -> MongoStore {
    let client = Client::with_uri_str(url).await.unwrap();
    MongoStore::new(&client.default_database().unwrap(), "checkpoints")
}

#[tokio::test]
#[ignore = "needs MongoDB"]
async fn a_standalone_server_conforms_and_outlasts_a_kill() {
    let server = MongoServer::start().await;
    let store = store(server.url() + "?serverSelectionTimeoutMS=3000").await;
    assert!(!format!("{store:?}").contains(MongoServer::PASSWORD));
    conforms(&store).await;
    outlasts_a_kill(&store, &server).await;
}

#[tokio::test]
#[ignore = "needs MongoDB"]
async fn a_set_conforms_and_needs_a_majority_whatever_the_client_prefers() {
    let set = MongoSet::start(2).await;
    let lax = "&w=1&readPreference=secondary&readConcernLevel=local";
    let store = store(set.url() + lax).await;
    conforms(&store).await;

    set.members()[1].freeze();
    let save = store.save("f", "alone", "v", None);
    assert!(tokio::time::timeout(SHORT * 5, save).await.is_err());
    assert_eq!(promptly(store.load("f", "alone")).await, Ok(None));
}

#[tokio::test]
#[ignore = "needs MongoDB"]
async fn the_stored_document_keeps_its_shape_and_is_listed_by_index() {
    let server = MongoServer::start().await;
    let database = server.client().database(MongoServer::DATABASE);
    let store = MongoStore::new(&database, "checkpoints");
    let revision = create(&store, "eu/orders", "shard/a", "{}").await;
    let found = database.collection("checkpoints").find_one(doc! {}).await;
    let golden = doc! {
        "_id": { "feed": "eu/orders", "key": "shard/a" },
        "revision": i64::try_from(revision.get()).unwrap(),
        "value": "{}",
    };
    let found: Document = found.unwrap().unwrap();
    // As text too, since equality ignores the order of fields and `_id` does not.
    assert_eq!((found.to_string(), found), (golden.to_string(), golden));

    server
        .admin(doc! { "setParameter": 1, "notablescan": true })
        .await;
    assert_eq!(sorted(&store, "eu/orders").await.len(), 1);
}

#[tokio::test]
#[ignore = "needs MongoDB"]
async fn a_damaged_document_is_an_empty_entry_that_can_be_replaced_or_deleted() {
    let server = MongoServer::start().await;
    let database = server.client().database(MongoServer::DATABASE);
    let store = MongoStore::new(&database, "checkpoints");
    let raw = database.collection("checkpoints");
    let sound = StoreEntry::new("sound", "v", create(&store, "f", "sound", "v").await);
    let revisions = [
        Bson::Null,
        "7".into(),
        7.0.into(),
        (-7_i64).into(),
        vec![7_i64].into(),
    ];
    let damage = revisions.map(|revision| doc! { "revision": revision, "value": "v" });
    let more = [doc! {}, doc! { "revision": 7_i64, "value": 1 }];
    for mut document in damage.into_iter().chain(more) {
        document.insert("_id", doc! { "feed": "f", "key": "bad" });
        raw.insert_one(document.clone()).await.unwrap();
        let bad = store.load("f", "bad").await.unwrap().unwrap();
        let seen = bad.revision();
        assert_eq!(bad.value(), "", "{document}");
        assert_eq!(sorted(&store, "f").await, [bad, sound.clone()]);
        assert_eq!(store.save("f", "bad", "v", None).await, Ok(None));
        assert_eq!(store.delete("f", "bad", seen).await, Ok(true), "{document}");

        raw.insert_one(document).await.unwrap();
        let mended = store.save("f", "bad", "v", Some(seen)).await.unwrap();
        assert_eq!(store.delete("f", "bad", seen).await, Ok(false));
        assert_eq!(store.delete("f", "bad", mended.unwrap()).await, Ok(true));
    }
}
