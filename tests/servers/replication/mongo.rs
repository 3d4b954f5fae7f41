//! Read preferences on a MongoDB replica set.

use std::time::Duration;

use shardis::{
    Cluster, HealthProbe,
    ReadPreference::{self, *},
    Role,
    mongo::{
        Lease, Mongo,
        mongodb::{
            bson::{Document, doc},
            error::Error,
        },
    },
};
use shardis_harness::{MongoSet, eventually};

use crate::support::*;

fn node(url: String) -> Mongo {
    let node = Mongo::new(url).unwrap();
    node.connect_timeout(NEVER).degraded_after(NEVER)
}

/// Whether the member that the lease's reads go to is the primary.
async fn is_primary(db: Lease) -> Result<bool, Error> {
    let mut hello = db.run_command(doc! { "hello": 1 });
    // Unlike a find, a bare command does not take the database's read preference by itself.
    if let Some(criteria) = db.selection_criteria() {
        hello = hello.selection_criteria(criteria.clone());
    }
    Ok(hello.await?.get_bool("isWritablePrimary").unwrap())
}

async fn on_primary(
    cluster: &Cluster<Mongo>,
    preference: ReadPreference,
    lag: Option<u64>,
) -> bool {
    let mut query = cluster.key(&1).read_preference(preference);
    if let Some(seconds) = lag {
        query = query.max_lag(Duration::from_secs(seconds));
    }
    query.read(is_primary).await.unwrap()
}

#[tokio::test]
#[ignore = "needs MongoDB"]
async fn reads_reach_the_member_that_they_prefer() {
    let set = MongoSet::start(2).await;
    let cluster = probed([node(set.url())]).await;
    assert!(on_primary(&cluster, PrimaryOnly, None).await);
    for lag in [None, Some(90), Some(u64::MAX)] {
        let away = async || !on_primary(&cluster, PreferReplica, lag).await;
        eventually("a secondary serves", away).await;
        assert!(on_primary(&cluster, PrimaryOnly, lag).await);
        assert!(on_primary(&cluster, PreferPrimary, lag).await);
    }
    assert!(on_primary(&cluster, PreferReplica, Some(89)).await);

    let by_url = probed([node(set.url() + "&readPreference=secondary")]).await;
    assert!(!on_primary(&by_url, PreferPrimary, None).await);
    assert!(on_primary(&by_url, PreferPrimary, Some(5)).await);
    assert!(on_primary(&by_url, PrimaryOnly, None).await);
    assert!(by_url.key(&1).write(is_primary).await.unwrap());

    set.step_down().await;
    for preference in [PreferPrimary, PreferReplica, Any] {
        assert!(!promptly(on_primary(&cluster, preference, None)).await);
    }
    assert_ne!(node(set.url()).probe().await.role(), Some(Role::Replica));
}

#[tokio::test]
#[ignore = "needs MongoDB"]
async fn a_read_with_the_default_preference_can_run_a_transaction() {
    let set = MongoSet::start(1).await;
    let cluster = probed([node(set.url())]).await;
    let read = cluster.key(&1).read(|db| async move {
        let mut session = db.client().start_session().await?;
        session.start_transaction().await?;
        let notes = db.collection::<Document>("notes");
        notes.find_one(doc! {}).session(&mut session).await?;
        notes.count_documents(doc! {}).session(&mut session).await?;
        session.commit_transaction().await
    });
    read.await.unwrap();
}
