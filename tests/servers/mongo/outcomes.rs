//! Writes that fail halfway, a router, and a primary that freezes.

use futures::future::join_all;
use shardis::{
    Availability, ErrorKind, ReadPreference,
    mongo::{
        Lease,
        mongodb::{
            bson::{Document, doc},
            options::{Acknowledgment, ReturnDocument, WriteConcern},
        },
    },
};
use shardis_harness::{MongoRouter, MongoServer, MongoSet, eventually};

use super::{add, node, notes};
use crate::support::*;

#[tokio::test]
#[ignore = "needs MongoDB"]
async fn a_write_is_unknown_if_the_server_may_have_run_it_and_else_keeps_its_error() {
    let server = MongoServer::start().await;
    let cluster = probed([node(server.url())]).await;
    let concern = doc! { "writeConcernError": { "code": 64, "errmsg": "timed out" } };
    let commit = doc! { "errorCode": 8, "errorLabels": ["UnknownTransactionCommitResult"] };
    for (mut data, kind) in [
        (concern, "OutcomeUnknown"),
        (commit, "OutcomeUnknown"),
        (doc! { "errorCode": 50 }, "OutcomeUnknown"),
        (doc! { "errorCode": 89 }, "OutcomeUnknown"),
        (doc! { "errorCode": 133 }, "ShardUnavailable"),
        (doc! { "errorCode": 14031 }, "Overloaded"),
        (doc! { "errorCode": 13 }, "Query"),
    ] {
        data.insert("failCommands", ["insert"].as_slice());
        let arm =
            doc! { "configureFailPoint": "failCommand", "mode": { "times": 1 }, "data": &data };
        server.admin(arm).await;
        let error = cluster.key(&1).write(|db| add(db, "x")).await.unwrap_err();
        assert!(
            format!("{:?}", error.kind()).starts_with(kind),
            "{data}: {error}"
        );
    }
    assert_eq!(cluster.key(&1).read(notes).await.unwrap(), ["x"]);
    assert_never_blamed(&cluster, "a");
}

#[tokio::test]
#[ignore = "needs MongoDB"]
async fn a_bulk_insert_that_meets_wtimeout_offers_no_key_again() {
    let set = MongoSet::start(2).await;
    let cluster = probed([node(set.url())]).await;
    set.members()[1].freeze();
    let write = cluster
        .keys(0..10_i64)
        .write(|db: Lease, ids: Vec<i64>| async move {
            let concern = WriteConcern::builder()
                .w(Acknowledgment::Nodes(2))
                .w_timeout(SHORT)
                .build();
            let all = db.collection::<Document>("c");
            all.insert_many(ids.iter().map(|id| doc! { "_id": id }))
                .write_concern(concern)
                .await
        });
    let error = write.await.unwrap_err();
    assert_kind!(error, OutcomeUnknown);
    assert!(error.coverage().unwrap().unserved(0..10_i64).is_empty());
}

#[tokio::test]
#[ignore = "needs MongoDB"]
async fn a_shard_that_is_down_behind_its_router_is_missing_and_the_router_is_not_blamed() {
    let (sharded, other) = tokio::join!(MongoRouter::start(), MongoServer::start());
    let cluster = probed([node(sharded.router().url()), node(other.url())]).await;
    cluster.all().write(|db| add(db, "x")).await.unwrap();
    sharded.shard().kill();

    let read = cluster.all().availability(Availability::best_effort());
    let (answer, written) = tokio::join!(
        read.rows(notes),
        cluster.shards(["a"]).write(|db| add(db, "y"))
    );
    let answer = answer.unwrap();
    assert_eq!(answer.value(), &["x"]);
    only_gap(answer.coverage(), "a");
    assert_ne!(written.unwrap_err().kind(), ErrorKind::Query);
    assert_never_blamed(&cluster, "a");
}

#[tokio::test]
#[ignore = "needs MongoDB"]
async fn when_the_primary_freezes_writes_wait_for_the_next_and_keep_no_read_waiting() {
    let set = MongoSet::start(3).await;
    let node = node(set.url()).connect_timeout(SHORT * 20).pool_size(3);
    let cluster = probed([node]).await;
    cluster.key(&1).write(|db| add(db, "before")).await.unwrap();
    let read = async |preference| {
        cluster
            .key(&1)
            .read_preference(preference)
            .read(notes)
            .await
    };
    for member in set.members() {
        let copy = member
            .client()
            .database(MongoServer::DATABASE)
            .collection::<Document>("notes");
        eventually("it is copied", async || {
            copy.find_one(doc! {}).await.unwrap().is_some()
        })
        .await;
    }
    set.members()[0].freeze();
    tokio::time::sleep(SHORT).await;

    let writes = join_all((0..10).map(|_| cluster.key(&1).write(|db| add(db, "after"))));
    let meanwhile = async {
        cluster.probe_now().await;
        assert!(report(&cluster, "a").status().serves());
        for preference in [
            ReadPreference::PreferPrimary,
            ReadPreference::PreferReplica,
            ReadPreference::Any,
        ] {
            assert_eq!(read(preference).await.unwrap(), ["before"]);
        }
    };
    let (written, ()) = tokio::join!(writes, meanwhile);
    assert!(written.iter().all(Result::is_ok), "{written:?}");
    assert_eq!(read(ReadPreference::PrimaryOnly).await.unwrap().len(), 11);
    assert_never_blamed(&cluster, "a");
}

#[tokio::test]
#[ignore = "needs MongoDB"]
async fn a_write_that_fails_after_a_batch_a_stage_or_its_reply_is_unknown() {
    let server = MongoServer::start().await;
    let cluster = probed([node(server.url())]).await;
    let stored = |name| {
        server
            .client()
            .database(MongoServer::DATABASE)
            .collection::<Document>(name)
    };
    stored("from")
        .insert_many((1..4).map(|id| doc! { "_id": id }))
        .await
        .unwrap();
    stored("merged")
        .insert_one(doc! { "_id": 3, "old": true })
        .await
        .unwrap();
    let big = |megabytes: usize| doc! { "text": "x".repeat(megabytes << 20) };
    let fail = async |db: Lease, way: &str| {
        let all = db.collection::<Document>(way);
        match way {
            "oversize" => all
                .insert_many([13, 13, 13, 13, 17].map(big))
                .await
                .map(drop),
            "oversize_alone" => all.insert_one(big(17)).await.map(drop),
            "merged" => {
                let merge = doc! { "$merge": { "into": way, "whenMatched": "fail" } };
                db.collection::<Document>("from")
                    .aggregate([merge])
                    .await
                    .map(drop)
            }
            "misread" => {
                let texts = db.collection::<std::collections::HashMap<String, String>>(way);
                let change =
                    texts.find_one_and_update(doc! { "_id": 1 }, doc! { "$inc": { "n": 1 } });
                change
                    .upsert(true)
                    .return_document(ReturnDocument::After)
                    .await
                    .map(drop)
            }
            _ => all.insert_many([13; 4].map(big)).await.map(drop),
        }
    };
    for way in [
        "oversize",
        "oversize_alone",
        "merged",
        "misread",
        "second_batch",
    ] {
        if way == "second_batch" {
            let data = doc! { "failCommands": ["insert"], "errorCode": 10107 };
            server.admin(doc! { "configureFailPoint": "failCommand", "mode": { "skip": 1 }, "data": data }).await;
        }
        let error = cluster.key(&1).write(|db| fail(db, way)).await.unwrap_err();
        let added = stored(way)
            .count_documents(doc! { "old": null })
            .await
            .unwrap();
        assert_eq!(
            error.kind() == ErrorKind::OutcomeUnknown,
            added > 0,
            "{way}: {error}"
        );
    }
}

#[tokio::test]
#[ignore = "needs MongoDB"]
async fn a_refusal_of_the_drivers_retry_does_not_hide_the_try_before() {
    let set = MongoSet::start(1).await;
    let (server, proxy) = (&set.members()[0], set.members()[0].proxy().await);
    for code in [13, 24, 10107] {
        let cluster = probed([node(server.url_via(&proxy) + "?directConnection=true")]).await;
        let data = doc! { "failCommands": ["insert"], "errorCode": code };
        server
            .admin(
                doc! { "configureFailPoint": "failCommand", "mode": { "skip": 1 }, "data": data },
            )
            .await;
        proxy.cut_reply_to("needle", 0);
        assert_kind!(
            cluster
                .key(&1)
                .write(|db| add(db, "needle"))
                .await
                .unwrap_err(),
            OutcomeUnknown
        );
    }
}
