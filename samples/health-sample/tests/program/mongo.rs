//! `--shard` on real MongoDB servers.

use shardis::mongo::mongodb::bson::doc;
use shardis_harness::MongoServer;

use crate::run::{EVERYTHING, Running};

#[tokio::test]
#[ignore = "needs MongoDB"]
async fn it_refills_a_lost_collection_and_leaves_only_what_was_there() {
    let servers: [_; 2] = tokio::join!(MongoServer::start(), MongoServer::start()).into();
    let database = |server: &MongoServer| server.client().database(MongoServer::DATABASE);
    let databases = servers.each_ref().map(database);
    for db in &databases {
        db.create_collection("orders").await.unwrap();
    }
    let mut sample = Running::start(&servers.each_ref().map(MongoServer::url));
    sample.wait_for("collection shardis_health_sample").await;
    sample.wait_for(EVERYTHING).await;

    let drop = doc! { "drop": "shardis_health_sample" };
    databases[0].run_command(drop).await.unwrap();
    sample.wait_for("best-effort ✗ error").await;
    sample.wait_for(EVERYTHING).await;

    assert!(sample.interrupt().await);
    for db in &databases {
        assert_eq!(db.list_collection_names().await.unwrap(), ["orders"]);
    }
}
