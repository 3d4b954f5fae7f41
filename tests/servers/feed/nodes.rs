//! A feed and the nodes under it: their outages, their replacement and their connections.

use std::time::Duration;

use futures::TryStreamExt;
use shardis::{
    feed::{Feed, MemoryStore},
    mongo::mongodb::bson::{Document, doc},
};
use shardis_harness::{MongoServer, eventually};

use super::rig::*;
use crate::support::*;

/// How many cursors are open on a server, in use or idle.
async fn cursors(server: &MongoServer) -> i64 {
    let status = server.admin(doc! { "serverStatus": 1 }).await;
    let open = ["metrics", "cursor", "open"]
        .iter()
        .fold(&status, |part, name| part.get_document(name).unwrap());
    open.get_i64("total").unwrap()
}

#[tokio::test]
#[ignore = "needs MongoDB"]
async fn a_killed_or_frozen_shard_holds_up_no_other_and_is_read_once_it_is_back() {
    let mut rig = Rig::start(2).await;
    let probes = options().probe_interval(SHORT).probe_timeout(SHORT * 10);
    rig.cluster = build(rig.sets.iter().map(|set| node(set.url())), probes);
    // No retry falls due, so only the cluster's word can bring the shard back.
    let mut feed = start(
        rig.feed("f")
            .options(quick().timeout(Duration::from_secs(3))),
    )
    .await;
    for (id, killed) in [(10, true), (20, false)] {
        rig.insert(id).await;
        expect(&mut feed, &[&format!("Insert {id}")]).await;
        if killed {
            rig.server(0).kill();
        } else {
            rig.server(0).freeze();
        }
        rig.insert_into(1, "items", id + 1).await;
        expect(&mut feed, &[&format!("Insert {}", id + 1)]).await;
        eventually("the stream fails", async || {
            stream(&feed).consecutive_failures() > 0
        })
        .await;
        eject(&rig.cluster, "a").await;
        rig.insert_into(1, "items", id + 2).await;
        expect(&mut feed, &[&format!("Insert {}", id + 2)]).await;

        if killed {
            rig.server(0).restart().await;
            rig.sets[0].elect(0).await;
        } else {
            rig.server(0).thaw();
        }
        rig.insert(id + 3).await;
        promptly(expect(&mut feed, &[&format!("Insert {}", id + 3)])).await;
        assert_eq!(stream(&feed).consecutive_failures(), 0);
    }
    assert_eq!(feed.health().stream("b").unwrap().last_error(), None);
}

#[tokio::test]
#[ignore = "needs MongoDB"]
async fn replacing_a_node_moves_its_stream() {
    let mut rig = Rig::start(1).await;
    let (old, new) = (rig.server(0).proxy().await, rig.server(0).proxy().await);
    let [first, second] =
        [&old, &new].map(|proxy| node(rig.server(0).url_via(proxy) + "?directConnection=true"));
    rig.cluster = probed([first]).await;
    let mut feed = start(rig.feed("f")).await;
    rig.insert(1).await;
    expect(&mut feed, &["Insert 1"]).await;

    rig.cluster.replace_node("a", second).unwrap();
    rig.insert(2).await;
    eventually("the old node is let go", async || {
        old.open_connections() == 0
    })
    .await;
    old.black_hole();
    rig.insert(3).await;
    expect(&mut feed, &["Insert 2", "Insert 3"]).await;
    finish(feed).await;
}

#[tokio::test]
#[ignore = "needs MongoDB"]
async fn a_node_with_one_connection_serves_queries_while_a_feed_waits() {
    let rig = Rig::start(1).await;
    let cluster = probed([node(rig.sets[0].url()).pool_size(1)]).await;
    let mut feed = start(Feed::builder("f", &cluster, MemoryStore::new())).await;
    // Holds the feed's request on the server for as long as the queries take.
    let hold = |mode| doc! { "configureFailPoint": "waitAfterPinningCursorBeforeGetMoreBatch", "mode": mode, "data": { "shouldNotdropLock": true } };
    rig.server(0).admin(hold("alwaysOn")).await;
    eventually("the feed's request is held", async || {
        let held = doc! { "$match": { "failpointMsg": { "$exists": true } } };
        let admin = rig.server(0).client().database("admin");
        let mut found = admin
            .aggregate([doc! { "$currentOp": {} }, held])
            .await
            .unwrap();
        found.try_next().await.unwrap().is_some()
    })
    .await;
    let count = cluster.key(&1).read(|db| async move {
        db.collection::<Document>("items")
            .count_documents(doc! {})
            .await
    });
    assert_eq!(promptly(count.into_future()).await.unwrap(), 0);
    rig.server(0).admin(hold("off")).await;
    rig.insert(1).await;
    expect(&mut feed, &["Insert 1"]).await;
    finish(feed).await;
}

#[tokio::test]
#[ignore = "needs MongoDB"]
async fn a_feed_that_has_ended_leaves_no_cursor() {
    let rig = Rig::start(1).await;
    let open = async |count| {
        eventually(&format!("{count} cursors are open"), async || {
            cursors(rig.server(0)).await == count
        })
        .await
    };
    // With room for one event its cursor is idle, and otherwise in the middle of a request.
    for (id, room, dropped) in [(1, 100, false), (2, 1, false), (3, 100, true)] {
        let mut feed = start(
            rig.feed(&id.to_string())
                .options(quick().max_unacknowledged(room)),
        )
        .await;
        rig.insert(id).await;
        eventually("the event is read", async || stream(&feed).events() == 1).await;
        open(1).await;
        if dropped {
            expect(&mut feed, &["Insert 3"]).await;
            drop(feed);
        } else {
            finish(feed).await;
        }
        open(0).await;
    }

    rig.items()
        .insert_many((0..500).map(|_| doc! {}))
        .await
        .unwrap();
    rig.sets[0].roll_oplog().await;
    let feed = rig
        .feed("1")
        .rescan(true)
        .options(quick().max_unacknowledged(10));
    let feed = start(feed).await;
    eventually("the scan has begun", async || stream(&feed).events() > 0).await;
    open(1).await;
    finish(feed).await;
    open(0).await;
}
