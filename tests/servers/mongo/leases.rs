//! What closures can do with a lease, and what is left when they end.

use futures::{StreamExt, TryStreamExt};
use serde::{Deserialize, Serialize};
use shardis::{
    Backend,
    mongo::{Lease, Mongo, mongodb::bson::doc},
};
use shardis_harness::{MongoServer, eventually};

use super::{add, client, code, node, running};
use crate::support::*;

#[derive(Debug, Deserialize, PartialEq, Serialize)]
struct Order {
    total: i32,
}

async fn server_with_orders(count: i32) -> MongoServer {
    let server = MongoServer::start().await;
    let database = server.client().database(MongoServer::DATABASE);
    let orders = database.collection::<Order>("orders");
    let all = (0..count).map(|total| Order { total });
    orders.insert_many(all).await.unwrap();
    server
}

#[tokio::test]
#[ignore = "needs MongoDB"]
async fn a_query_can_borrow_inside_a_spawned_task() {
    let server = server_with_orders(3).await;
    let cluster = probed([node(server.url()), node(server.url())]).await;
    let task = tokio::spawn(async move {
        let filter = &doc! { "total": 2 };
        let query = cluster.all().rows(|db| async move {
            let orders = db.collection::<Order>("orders");
            orders.find(filter.clone()).await?.try_collect().await
        });
        query.await.unwrap().into_parts().0
    });
    assert_eq!(task.await.unwrap(), [2, 2].map(|total| Order { total }));
}

#[tokio::test]
#[ignore = "needs MongoDB"]
async fn a_find_streams_and_its_cursor_dies_with_the_stream() {
    let server = server_with_orders(10).await;
    let node = node(server.url());
    let find = async |filter| {
        let db = node.lease().await.unwrap();
        assert!(!format!("{db:?}").contains(MongoServer::PASSWORD));
        db.stream(|db: Lease| async move {
            let orders = db.collection::<Order>("orders");
            orders.find(filter).batch_size(2).await
        })
    };
    let all: Vec<_> = find(doc! {}).await.try_collect().await.unwrap();
    assert_eq!(all.len(), 10);

    let refused: Vec<_> = find(doc! { "$no": 1 }).await.collect().await;
    assert!(matches!(&refused[..], [Err(error)] if code(error) == Some(2)));

    let cursors = async || running(&server, doc! { "type": "idleCursor" }).await;
    let mut begun = find(doc! {}).await;
    assert_eq!(begun.try_next().await.unwrap(), Some(Order { total: 0 }));
    assert_eq!(cursors().await, 1);
    drop(begun);
    eventually("the cursor is killed", async || cursors().await == 0).await;
}

#[tokio::test]
#[ignore = "needs MongoDB"]
async fn only_the_applications_client_outlives_its_cluster() {
    let server = MongoServer::start().await;
    let proxy = server.proxy().await;
    let (client, options) = client(&server.url());
    let theirs = probed([Mongo::from_client(client.clone(), options).unwrap()]).await;
    let ours = probed([node(server.url_via(&proxy))]).await;
    for cluster in [&theirs, &ours] {
        cluster.key(&1).write(|db| add(db, "x")).await.unwrap();
    }

    theirs.shutdown(NEVER).await;
    let notes = client.database("orders").collection::<Order>("notes");
    assert_eq!(notes.count_documents(doc! {}).await.unwrap(), 2);

    drop(ours);
    eventually("all is closed", async || proxy.open_connections() == 0).await;
}
