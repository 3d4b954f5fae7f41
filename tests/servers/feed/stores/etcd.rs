//! Checkpoints in etcd, whose members may fail.

use shardis::feed::EtcdStore;
use shardis_harness::{EtcdServer, Port};
use tokio::time::timeout;

use super::*;

pub(super) fn store(server: &EtcdServer) -> EtcdStore {
    EtcdStore::new([server.url()]).unwrap()
}

pub(super) fn url(port: &Port) -> String {
    format!("http://127.0.0.1:{}", port.number())
}

#[tokio::test]
#[ignore = "needs etcd"]
async fn a_server_conforms_and_outlasts_a_kill() {
    let server = EtcdServer::start().await;
    let store = store(&server);
    conforms(&store).await;
    outlasts_a_kill(&store, &server).await;
}

#[tokio::test]
#[ignore = "needs etcd"]
async fn keys_keep_their_layout_and_a_damaged_value_is_not_absent() {
    let server = EtcdServer::start().await;
    let store = store(&server);
    create(&store, "eu/100%", "shard/a", "{}").await;
    assert!(
        server
            .holds("/shardis/feeds/eu%2F100%25/shard/a", "{}")
            .await
    );
    create(&store.clone().prefix("app:"), "f", "shard/a", "{}").await;
    assert!(server.holds("app:f/shard/a", "{}").await);

    server.put("/shardis/feeds/f/bad", b"a\xff").await;
    server.put(b"/shardis/feeds/f/\xff", "a stranger's").await;
    let bad = store.load("f", "bad").await.unwrap().unwrap();
    assert_eq!(bad.value(), "a\u{FFFD}");
    assert_eq!(sorted(&store, "f").await, std::slice::from_ref(&bad));
    assert_eq!(store.delete("f", "bad", bad.revision()).await, Ok(true));
}

#[tokio::test]
#[ignore = "needs etcd"]
async fn a_cluster_serves_with_any_one_member_frozen_or_dead() {
    let members = EtcdServer::builder().start_cluster(3).await;
    let store = EtcdStore::new(members.iter().map(EtcdServer::url)).unwrap();
    let save = async || {
        let expected = store
            .load("f", "k")
            .await
            .ok()?
            .map(|entry| entry.revision());
        store.save("f", "k", "v", expected).await.ok()?
    };
    // Shorter than the store's own timeouts, so only a dropped call can move it on.
    let saves = async || matches!(timeout(SHORT * 10, save()).await, Ok(Some(_)));
    for member in &members {
        member.freeze();
        eventually("a save passes a frozen member", saves).await;
        member.thaw();
    }
    members[0].kill();
    eventually("a save passes a dead member", saves).await;
    members[1].kill();
    assert!(promptly(store.list("f")).await.is_err());
}

#[tokio::test]
#[ignore = "needs etcd"]
async fn one_call_passes_a_dead_and_a_silent_endpoint_and_the_next_avoids_them() {
    let (server, dead) = (EtcdServer::start().await, Port::reserve());
    let proxy = server.proxy().await;
    proxy.black_hole();
    let store = EtcdStore::new([url(&dead), server.url_via(&proxy), server.url()]).unwrap();
    promptly(create(&store, "f", "k", "v")).await;
    assert_eq!(store.save("f", "k", "v", None).await, Ok(None));
    assert_eq!(proxy.connections(), 1);

    // What was never sent leaves no doubt.
    let store = EtcdStore::new([url(&dead), server.url()]).unwrap();
    assert_eq!(store.save("f", "k", "v", None).await, Ok(None));
}

#[tokio::test]
#[ignore = "needs etcd"]
async fn a_change_whose_answer_was_lost_is_an_error_and_not_a_conflict() {
    let server = EtcdServer::start().await;
    let proxy = server.proxy().await;
    let lossy = || {
        proxy.cut_next_reply_after(0);
        EtcdStore::new([server.url_via(&proxy), server.url()]).unwrap()
    };
    let error = lossy().save("f", "k", "v", None).await.unwrap_err();
    assert_says(error, "may or may not have been applied");
    let saved = lossy().load("f", "k").await.unwrap().unwrap();
    let error = lossy()
        .delete("f", "k", saved.revision())
        .await
        .unwrap_err();
    assert_says(error, "may or may not have been applied");
}
