//! Going on from a checkpoint, with nothing twice and nothing lost.

use shardis::mongo::mongodb::bson::{Bson, Decimal128, doc, oid::ObjectId};
use shardis_harness::eventually;

use super::rig::*;

#[tokio::test]
#[ignore = "needs MongoDB"]
async fn three_changes_in_one_transaction_are_three_events_wherever_a_restart_falls() {
    let rig = Rig::start(1).await;
    rig.insert(1).await;
    let mut session = rig.server(0).client().start_session().await.unwrap();
    for (room, restart_at) in [
        (100, None),
        (2, None),
        (100, Some(2)),
        (2, Some(2)),
        (2, Some(3)),
    ] {
        let name = format!("{room} {restart_at:?}");
        let open = || start(rig.feed(&name).options(quick().max_unacknowledged(room)));
        let mut feed = open().await;
        session.start_transaction().await.unwrap();
        let items = rig.items();
        for step in 1..=3 {
            let update = items.update_one(doc! { "_id": 1 }, doc! { "$set": { "step": step } });
            update.session(&mut session).await.unwrap();
        }
        session.commit_transaction().await.unwrap();
        rig.insert(&name).await;

        for step in 1..=3 {
            if restart_at == Some(step) {
                finish(feed).await;
                feed = open().await;
            }
            let update = change(&mut feed).await.update_description.unwrap();
            assert_eq!(update.updated_fields, doc! { "step": step }, "{name}");
        }
        expect(&mut feed, &[&format!("Insert {name:?}")]).await;
        finish(feed).await;
    }
}

/// A token holds the document's id, and for some types has a second field to say which.
#[tokio::test]
#[ignore = "needs MongoDB"]
async fn a_feed_resumes_after_an_id_of_any_type() {
    let rig = Rig::start(1).await;
    finish(start(rig.feed("f")).await).await;
    let ids: [Bson; 8] = [
        1_i64.into(),
        2.0.into(),
        2.5.into(),
        "three".into(),
        ObjectId::new().into(),
        "5.0".parse::<Decimal128>().unwrap().into(),
        doc! { "long": 6_i64, "double": 6.0 }.into(),
        7.into(),
    ];
    for id in &ids {
        rig.insert(id).await;
    }
    for expected in &ids {
        let mut feed = start(rig.feed("f")).await;
        assert_eq!(id(&change(&mut feed).await), Some(expected));
        finish(feed).await;
    }
}

#[tokio::test]
#[ignore = "needs MongoDB"]
async fn the_checkpoint_advances_on_a_quiet_collection() {
    let rig = Rig::start(1).await;
    let feed = start(rig.feed("f")).await;
    for id in 0..3 {
        let before = rig.position("f").await;
        rig.insert_into(0, "other", id).await;
        eventually("the checkpoint moves", async || {
            rig.position("f").await != before
        })
        .await;
    }
    assert_eq!(stream(&feed).events(), 0);
    finish(feed).await;

    rig.insert(1).await;
    let mut feed = start(rig.feed("f")).await;
    expect(&mut feed, &["Insert 1"]).await;
    finish(feed).await;
}
