//! Writes that fail halfway, a router, and a primary that freezes.

use futures::future::join_all;
use shardis::{
    Availability, ErrorKind, ReadPreference,
    mongo::{
        Lease,
        mongodb::{
            bson::{Document, doc},
            options::{Acknowledgment, WriteConcern},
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
