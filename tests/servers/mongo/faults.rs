//! Whose fault each error is.

use futures::TryStreamExt;
use shardis::{
    Availability, Backend, Fault, GapReason,
    mongo::{
        Lease, Mongo,
        mongodb::{
            bson::{Document, doc},
            error::Error,
        },
    },
};
use shardis_harness::MongoServer;

use super::{add, code, node, notes};
use crate::support::*;

#[tokio::test]
#[ignore = "needs MongoDB"]
async fn a_duplicate_key_is_the_callers_error() {
    let server = MongoServer::start().await;
    let cluster = probed([node(server.url())]).await;
    let insert = |db: Lease| async move { db.collection("c").insert_one(doc! { "_id": 1 }).await };
    cluster.key(&1).write(insert).await.unwrap();

    let error = cluster.key(&1).write(insert).await.unwrap_err();
    assert_kind!(error, Query);
    assert_says(&error, "duplicate key");
    assert_eq!(error.driver_error::<Error>().and_then(code), Some(11000));
    assert_never_blamed(&cluster, "a");
}

#[tokio::test]
#[ignore = "needs MongoDB"]
async fn the_servers_codes_are_classed() {
    let server = MongoServer::start().await;
    let concern = |code: i32| doc! { "writeConcernError": { "code": code, "errmsg": "no" } };
    let not_primary = |labels: &[&str]| doc! { "errorCode": 10107, "errorLabels": labels };
    for (mut data, fault) in [
        (doc! { "errorCode": 50 }, Fault::Query),
        (doc! { "errorCode": 13 }, Fault::Query),
        (doc! { "errorCode": 112 }, Fault::Transient),
        (doc! { "errorCode": 10107 }, Fault::WrongRole),
        (not_primary(&["RetryableWriteError"]), Fault::Node),
        (
            not_primary(&["RetryableWriteError", "NoWritesPerformed"]),
            Fault::WrongRole,
        ),
        (doc! { "errorCode": 11602 }, Fault::Node),
        (doc! { "closeConnection": true }, Fault::Node),
        (concern(64), Fault::Query),
        (concern(189), Fault::Node),
    ] {
        data.insert("failCommands", ["insert"].as_slice());
        let mode = doc! { "times": 1 };
        let arm = doc! { "configureFailPoint": "failCommand", "mode": mode, "data": &data };
        server.admin(arm).await;
        // A new node each time: after a feigned step-down the driver waits 10 s for news of it.
        let db = node(server.url()).lease().await.unwrap();
        let error = add(db, "x").await.unwrap_err();
        assert_eq!(Mongo::classify(&error), fault, "{data}: {error}");
    }

    let stranger = node(format!("mongodb://127.0.0.1:{}/orders", server.port()));
    let error = notes(stranger.lease().await.unwrap()).await.unwrap_err();
    assert_eq!(Mongo::classify(&error), Fault::Config, "{error}");
}

#[tokio::test]
#[ignore = "needs MongoDB"]
async fn a_lost_cursor_cuts_off_its_shard_and_spares_the_stream() {
    let (a, b) = tokio::join!(MongoServer::start(), MongoServer::start());
    let cluster = probed([node(a.url()), node(b.url())]).await;
    for _ in 0..3 {
        cluster.all().write(|db| add(db, "x")).await.unwrap();
    }
    // What a server says when it has restarted between two batches.
    let data = doc! { "failCommands": ["getMore"], "errorCode": 43 };
    b.admin(doc! { "configureFailPoint": "failCommand", "mode": "alwaysOn", "data": data })
        .await;

    let query = cluster.all().availability(Availability::best_effort());
    let mut rows = query.stream(|db| {
        db.stream(|db| async move {
            let notes = db.collection::<Document>("notes");
            notes.find(doc! {}).batch_size(2).await
        })
    });
    let found: Vec<_> = (&mut rows).try_collect().await.unwrap();
    assert_eq!(found.len(), 5);
    let coverage = rows.coverage();
    let reason = only_gap(&coverage, "b").reason();
    assert!(
        matches!(reason, GapReason::CutOff { rows: 2, .. }),
        "{reason}"
    );
    assert_never_blamed(&cluster, "b");
}

#[tokio::test]
#[ignore = "needs MongoDB"]
async fn a_reply_cut_at_any_point_is_the_nodes_fault() {
    let server = MongoServer::start().await;
    let proxy = server.proxy().await;
    let node = node(server.url_via(&proxy));
    // In the header, the flags, the document's length, and its body.
    for bytes in [3, 18, 21, 23, 25, 26, 30] {
        proxy.cut_reply_to("cut-here", bytes);
        let db = node.lease().await.unwrap();
        let error = add(db, "cut-here").await.unwrap_err();
        assert_eq!(Mongo::classify(&error), Fault::Node, "{bytes}: {error}");
    }
}

#[tokio::test]
#[ignore = "needs MongoDB"]
async fn closing_does_not_wait_for_a_frozen_server() {
    let server = MongoServer::start().await;
    let node = node(server.url());
    let db = node.lease().await.unwrap();
    // Two sessions, so that the forced shutdown too has one to end.
    let mut held = db.client().start_session().await.unwrap();
    let collection = db.collection("c");
    collection
        .insert_one(doc! {})
        .session(&mut held)
        .await
        .unwrap();
    add(db, "x").await.unwrap();
    server.freeze();
    promptly(node.close()).await;
}
