//! The MongoDB driver's own retrying transaction, inside a `write`.

use futures::future::join_all;
use shardis::mongo::{
    Lease, Mongo,
    mongodb::bson::{Document, doc},
};
use shardis_harness::MongoSet;

use crate::support::*;

#[tokio::test]
#[ignore = "needs MongoDB"]
async fn each_is_applied_once_through_conflicts_and_a_lost_commit() {
    let set = MongoSet::start(1).await;
    let (server, proxy) = (&set.members()[0], set.members()[0].proxy().await);
    let node = Mongo::new(server.url_via(&proxy) + "?directConnection=true").unwrap();
    let cluster = probed([node]).await;
    let accounts = |db: &Lease| db.collection::<Document>("accounts");
    let open = |db| async move { accounts(&db).insert_one(doc! { "n": 0 }).await };
    cluster.key(&1).write(open).await.unwrap();

    proxy.cut_reply_to("commitTransaction", 0);
    let add = |db: Lease| async move {
        let mut session = db.client().start_session().await?;
        let run = session
            .start_transaction()
            .and_run(accounts(&db), |session, accounts| {
                Box::pin(async move {
                    accounts
                        .update_one(doc! {}, doc! { "$inc": { "n": 1 } })
                        .session(session)
                        .await
                })
            });
        run.await
    };
    for added in join_all((0..8).map(|_| cluster.key(&1).write(add))).await {
        added.unwrap();
    }
    let stored = cluster
        .key(&1)
        .read(|db| async move { accounts(&db).find_one(doc! {}).await });
    assert_eq!(stored.await.unwrap().unwrap().get_i32("n").unwrap(), 8);
}
