//! After a clean shutdown or a handoff, no write comes twice.

use rustix::process::Signal;
use shardis_harness::{EtcdServer, MongoServer};

use crate::consumer::Consumer;
use crate::shards::{IDS, Shards};

/// Nothing here waits for a lease to run out, and one that did so under load would repeat events.
const LEASE_MS: u32 = 9000;

async fn restart_join_and_leave(mut shards: Shards, store: (&str, &str)) {
    let args = shards.args(store, LEASE_MS);
    let mut first = Consumer::start(&args).await;
    shards.start_writing();
    shards.flow_to(&first, &IDS).await;

    assert!(first.end(Signal::TERM).await.success());
    shards.take_writes().await;
    let mut second = Consumer::start(&args).await;
    shards.flow_to(&second, &IDS).await;
    shards.assert_each_once(&[&first, &second]).await;

    let third = Consumer::start(&args).await;
    shards.shared_by(&second, &third).await;
    second.logs("has been released").await;
    shards.assert_each_once(&[&first, &second, &third]).await;

    assert!(second.end(Signal::INT).await.success());
    shards.flow_to(&third, &IDS).await;
    shards.assert_each_once(&[&first, &second, &third]).await;
}

#[tokio::test]
#[ignore = "needs MongoDB and etcd"]
async fn with_etcd_a_restart_and_a_handoff_repeat_nothing() {
    let (shards, etcd) = tokio::join!(Shards::start(1), EtcdServer::start());
    restart_join_and_leave(shards, ("--etcd", &etcd.url())).await;
}

#[tokio::test]
#[ignore = "needs MongoDB"]
async fn with_the_mongodb_store_a_restart_and_a_handoff_repeat_nothing() {
    let (shards, store) = tokio::join!(Shards::start(1), MongoServer::start());
    restart_join_and_leave(shards, ("--mongo-store", &store.url())).await;
}
