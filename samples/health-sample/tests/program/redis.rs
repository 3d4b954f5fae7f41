//! `--shard` on real Redis servers.

use shardis_harness::RedisServer;

use crate::run::{EVERYTHING, Running};

#[tokio::test]
#[ignore = "needs Redis"]
async fn it_rides_out_a_kill_and_a_lost_key_and_leaves_only_what_was_there() {
    let servers: [_; 2] = tokio::join!(RedisServer::start(), RedisServer::start()).into();
    for server in &servers {
        server.command(&["SET", "orders", "7"]).await;
    }
    let mut sample = Running::start(&servers.each_ref().map(RedisServer::url));
    sample.wait_for("in the key shardis_health_sample").await;
    sample.wait_for(EVERYTHING).await;

    servers[1].kill();
    sample.wait_for("best-effort ~ partial").await;
    servers[1].restart().await;
    let complete = format!("strict ✓ complete {EVERYTHING}");
    sample.wait_for(&complete).await;

    servers[0].command(&["DEL", "shardis_health_sample"]).await;
    sample.wait_for("the sample's key is gone").await;
    sample.wait_for(&complete).await;

    assert!(sample.interrupt().await);
    for server in &servers {
        assert_eq!(server.command(&["KEYS", "*"]).await, "orders");
        assert_eq!(server.command(&["GET", "orders"]).await, "7");
    }
}
