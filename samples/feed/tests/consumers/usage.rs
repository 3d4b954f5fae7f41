//! What the program prints, for good arguments and for bad.

use std::process::Command;

use rustix::process::Signal;
use shardis::mongo::mongodb::bson::doc;
use shardis_harness::{MongoServer, MongoSet, Port, eventually};

use crate::consumer::{Consumer, PROGRAM};

#[test]
fn bad_arguments_get_an_error_with_no_password_in_it() {
    let (port, password) = (Port::reserve(), MongoServer::PASSWORD);
    let host = format!("app:{password}@127.0.0.1:{}", port.number());
    let cases = [
        ("", "--shard <ID=URL>"),
        ("--shard URL", "must be like a=mongodb://"),
        ("--shard URL?replicaSet=a", "must be like a=mongodb://"),
        ("--shard a=http://HOST", "--shard a: "),
        ("--shard a=URL b=URL", "unexpected argument"),
        ("--shard a=URL --shard a=URL", "cluster \"shards\""),
        ("--shard a=URL --listen URL", "invalid socket address"),
        (
            "--shard a=URL --lease-ms 5",
            "lease_duration must be from 100 ms",
        ),
        ("--shard a=URL --etcd http://HOST", "must have no login"),
        ("--shard a=URL --mongo-store mongodb://HOST", "must be like"),
        (
            "--shard a=URL --etcd URL --mongo-store URL",
            "cannot be used",
        ),
    ];
    for (case, expected) in cases {
        let args = case.replace("URL", "mongodb://HOST/shop");
        let args = args.replace("HOST", &host);
        let output = Command::new(PROGRAM).args(args.split_whitespace()).output();
        let output = output.unwrap();
        let error = String::from_utf8_lossy(&output.stderr);
        assert!(!output.status.success(), "{case}");
        assert!(error.contains(expected), "{case}: {error}");
        assert!(!error.contains(password), "{case}: {error}");
    }
}

#[tokio::test]
#[ignore = "needs MongoDB"]
async fn each_event_takes_one_line() {
    let set = MongoSet::start(1).await;
    let shard = format!("--shard=a={}", set.url());
    let args = [shard, "--collection=items".into(), "--rescan".into()];
    let mut consumer = Consumer::start(&args).await;

    let database = set.members()[0].client().database(MongoServer::DATABASE);
    let (items, key) = (database.collection("items"), doc! { "_id": "two\nlines" });
    items.insert_one(key.clone()).await.unwrap();
    let change = doc! { "$set": { "paid": true } };
    items.update_one(key.clone(), change).await.unwrap();
    items.delete_one(key).await.unwrap();
    items.drop().await.unwrap();

    let expected = [
        r#"a insert "two\nlines""#,
        r#"a update "two\nlines""#,
        r#"a delete "two\nlines""#,
        "a drop -",
        "a resync (what the feed watches was dropped or renamed)",
        "a rescan-done",
    ];
    let are_printed = async || consumer.lines().len() >= expected.len();
    eventually("the events are printed", are_printed).await;
    assert!(consumer.end(Signal::INT).await.success());
    assert_eq!(consumer.lines(), expected);
}
