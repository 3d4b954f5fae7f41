//! Shards whose history is not the one that the checkpoint came from.

use std::{
    fs,
    process::Command,
    time::{Duration, SystemTime},
};

use shardis::{
    feed::{CheckpointStore, Feed, MemoryStore, Start},
    mongo::mongodb::bson::{Document, doc},
};
use shardis_harness::eventually;

use super::{locked::LockedSet, rig::*};
use crate::support::*;

/// Rewrites the checkpoint as the first release does, which keeps only the fields that it knows.
async fn forget_lineage(store: &MemoryStore, feed: &str) {
    let entry = store.load(feed, "shard/a").await.unwrap().unwrap();
    let mut record: serde_json::Value = entry.value().parse().unwrap();
    record.as_object_mut().unwrap().remove("lineage").unwrap();
    let record = record.to_string();
    let saved = store.save(feed, "shard/a", &record, Some(entry.revision()));
    saved.await.unwrap().unwrap();
}

/// Checkpoints of each kind: at a time, at an event and at a mark; with a lineage and without.
async fn checkpoints(rig: &Rig) -> Vec<String> {
    let mut names = Vec::new();
    for (id, kind) in (100..).zip(["time", "event", "mark"].repeat(2)) {
        let name = format!("{kind} {id}");
        let mut feed = start(rig.feed(&name)).await;
        if kind != "time" {
            rig.insert(id).await;
            expect(&mut feed, &[&format!("Insert {id}")]).await;
        }
        if kind == "mark" {
            let before = stream(&feed).last_success();
            rig.insert_into(0, "other", id).await;
            eventually("the mark moves", async || {
                stream(&feed).last_success() != before
            })
            .await;
        }
        finish(feed).await;
        if id >= 103 {
            forget_lineage(&rig.store, &name).await;
        }
        names.push(name);
    }
    names
}

async fn each_gives_one_notice(rig: &Rig, names: &[String]) {
    for (id, name) in (200..).zip(names) {
        println!("{name}");
        let mut feed = start(rig.feed(name)).await;
        expect(&mut feed, &["HistoryLost"]).await;
        finish(feed).await;
        rig.insert(id).await;
        let mut feed = start(rig.feed(name)).await;
        expect(&mut feed, &[&format!("Insert {id}")]).await;
        finish(feed).await;
    }
}

#[tokio::test]
#[ignore = "needs MongoDB"]
async fn a_shard_that_is_restored_into_a_new_set_gives_a_notice_from_any_checkpoint() {
    let old = Rig::start(1).await;
    let names = checkpoints(&old).await;
    // So that the sets cannot have a write with the same time.
    tokio::time::sleep(Duration::from_secs(1)).await;
    let mut new = Rig::start(1).await;
    new.store = old.store.clone();
    new.insert(1).await;
    each_gives_one_notice(&new, &names).await;
}

#[tokio::test]
#[ignore = "needs MongoDB"]
async fn so_does_a_running_feed_whose_address_comes_to_lead_to_an_older_set() {
    let mut rig = Rig::start(2).await;
    let proxy = rig.server(1).proxy().await;
    let url = rig.server(1).url_via(&proxy) + "?directConnection=true";
    rig.cluster = probed([node(url)]).await;
    let mut feed = start(rig.feed("f").options(quick().retry_delay(SHORT))).await;
    rig.insert_into(1, "items", 1).await;
    expect(&mut feed, &["Insert 1"]).await;
    proxy.lead_to(rig.server(0).port());
    proxy.cut().await;
    expect(&mut feed, &["HistoryLost"]).await;
    rig.insert(2).await;
    expect(&mut feed, &["Insert 2"]).await;
}

#[tokio::test]
#[ignore = "needs MongoDB"]
async fn a_set_that_is_put_back_to_a_snapshot_gives_a_notice_and_a_restart_does_not() {
    let mut rig = Rig::start(1).await;
    let server = &rig.sets[0].members()[0];
    let folder = server.folder();
    let (data, snapshot) = (folder.join("data"), folder.join("snapshot"));
    let come_back = async || {
        server.restart().await;
        rig.sets[0].elect(0).await;
    };
    let before = checkpoints(&rig).await;
    rig.items().delete_many(doc! {}).await.unwrap();
    rig.db(0)
        .collection::<Document>("other")
        .drop()
        .await
        .unwrap();
    server.stop().await;
    let copied = Command::new("cp")
        .arg("-a")
        .args([&data, &snapshot])
        .status();
    assert!(copied.unwrap().success());
    come_back().await;
    for name in &before {
        let mut feed = start(rig.feed(name)).await;
        change(&mut feed).await;
        finish(feed).await;
    }

    rig.store = MemoryStore::new();
    let after = checkpoints(&rig).await;
    server.stop().await;
    fs::remove_dir_all(&data).unwrap();
    fs::rename(&snapshot, &data).unwrap();
    come_back().await;
    each_gives_one_notice(&rig, &after).await;
}

#[tokio::test]
#[ignore = "needs MongoDB"]
async fn a_user_who_may_only_read_gets_a_notice_from_a_new_set_and_none_from_a_restart() {
    let (store, mut old) = (MemoryStore::new(), LockedSet::start().await);
    let open = async |set: &LockedSet, name: &str, from| {
        let cluster = probed([node(set.reader_url())]).await;
        let feed = Feed::<Document>::builder(name, &cluster, store.clone());
        let feed = feed.collection("items").options(quick());
        feed.start(from).await.unwrap()
    };
    let names = ["new", "released"];
    old.insert(1).await;
    for name in names {
        finish(open(&old, name, Start::Now).await).await;
    }
    forget_lineage(&store, "released").await;
    old.restart().await;
    old.insert(2).await;
    for name in names {
        let mut feed = open(&old, name, Start::Fail).await;
        expect(&mut feed, &["Insert 2"]).await;
        finish(feed).await;
    }
    forget_lineage(&store, "released").await;

    // With more elections than the old set had, its term gives nothing away.
    let mut new = LockedSet::start().await;
    new.restart().await;
    new.restart().await;
    new.insert(1).await;
    for name in names {
        let mut feed = open(&new, name, Start::Fail).await;
        expect(&mut feed, &["HistoryLost"]).await;
    }
    // A set that began empty has all the history there is.
    let mut feed = open(&new, "all", Start::At(SystemTime::UNIX_EPOCH)).await;
    expect(&mut feed, &["Insert 1"]).await;
}

#[tokio::test]
#[ignore = "needs MongoDB"]
async fn a_start_from_before_a_set_that_began_with_documents_is_a_gap() {
    let set = LockedSet::start_with([doc! { "_id": 1 }]).await;
    let cluster = probed([node(set.reader_url())]).await;
    let feed = Feed::<Document>::builder("f", &cluster, MemoryStore::new());
    let feed = feed
        .options(quick())
        .start(Start::At(SystemTime::UNIX_EPOCH));
    expect(&mut feed.await.unwrap(), &["HistoryLost"]).await;
}
