//! Lost history and invalidated streams, each of which gets one notice.

use shardis::mongo::mongodb::bson::{Document, doc};

use super::rig::*;

#[tokio::test]
#[ignore = "needs MongoDB"]
async fn a_checkpoint_older_than_the_oplog_gives_one_notice_and_no_failure() {
    let rig = Rig::start(1).await;
    let mut feed = start(rig.feed("f")).await;
    rig.insert(1).await;
    expect(&mut feed, &["Insert 1"]).await;
    finish(feed).await;
    rig.insert(2).await;
    rig.sets[0].roll_oplog().await;

    let mut feed = start(rig.feed("f")).await;
    let notice = next(&mut feed).await;
    assert_eq!(line(notice.event()), "HistoryLost");
    rig.insert(3).await;
    expect(&mut feed, &["Insert 3"]).await;
    assert!(stream(&feed).is_stale());
    notice.ack();
    assert!(!stream(&feed).is_stale());
    finish(feed).await;

    rig.insert(4).await;
    let mut feed = start(rig.feed("f")).await;
    expect(&mut feed, &["Insert 4"]).await;
    finish(feed).await;
}

#[tokio::test]
#[ignore = "needs MongoDB"]
async fn a_stalled_feed_whose_cursor_the_oplog_overtakes_gives_one_notice() {
    let rig = Rig::start(1).await;
    let mut feed = start(rig.feed("f").options(quick().max_unacknowledged(1))).await;
    rig.insert(1).await;
    let held = next(&mut feed).await;
    rig.insert(2).await;
    rig.sets[0].roll_oplog().await;
    held.ack();
    expect(&mut feed, &["HistoryLost"]).await;
    rig.insert(3).await;
    expect(&mut feed, &["Insert 3"]).await;
    finish(feed).await;
}

#[derive(Clone, Copy, Debug)]
enum Ending {
    Drop,
    Rename,
    DropDatabase,
}

impl Ending {
    /// Gives the events that come before the notice.
    async fn cause(self, rig: &Rig) -> &'static [&'static str] {
        match self {
            Self::Drop => {
                rig.items().drop().await.unwrap();
                &["Drop"]
            }
            Self::Rename => {
                let rename = doc! { "renameCollection": "orders.items", "to": "orders.old", "dropTarget": true };
                rig.server(0).admin(rename).await;
                &["Rename"]
            }
            Self::DropDatabase => {
                rig.db(0).drop().await.unwrap();
                &["Drop", "DropDatabase"]
            }
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Restart {
    Never,
    AcrossTheEnding,
    BeforeTheAck,
    AfterTheAck,
}

async fn gives_one_notice(ending: Ending) {
    use Restart::*;
    let rig = Rig::start(1).await;
    let restarts = [Never, AcrossTheEnding, BeforeTheAck, AfterTheAck];
    for (restart, filtered) in restarts
        .into_iter()
        .flat_map(|at| [(at, false), (at, true)])
    {
        let name = format!("{restart:?}, filtered: {filtered}");
        println!("{name}");
        let open = || {
            let feed = match ending {
                Ending::DropDatabase => rig.database_feed::<Document>(&name),
                _ => rig.feed(&name),
            };
            let feed = feed.pipeline(only_inserts().into_iter().filter(|_| filtered));
            start(feed.options(quick().drain_timeout(crate::support::SHORT)))
        };
        rig.items().delete_many(doc! {}).await.unwrap();
        let mut feed = open().await;
        rig.insert(1).await;
        expect(&mut feed, &["Insert 1"]).await;
        if restart == AcrossTheEnding {
            feed.shutdown().await.unwrap();
        }
        let last_events = ending.cause(&rig).await;
        rig.insert(2).await;
        if restart == AcrossTheEnding {
            feed = open().await;
        }
        if !filtered {
            expect(&mut feed, last_events).await;
        }
        if restart == BeforeTheAck {
            let notice = next(&mut feed).await;
            assert_eq!(line(notice.event()), "Invalidated");
            assert!(stream(&feed).is_stale());
            feed.shutdown().await.unwrap_err();
            feed = open().await;
        }
        expect(&mut feed, &["Invalidated"]).await;
        if restart == AfterTheAck {
            finish(feed).await;
            feed = open().await;
        }
        rig.insert(3).await;
        expect(&mut feed, &["Insert 2", "Insert 3"]).await;
        assert!(!stream(&feed).is_stale());
        finish(feed).await;
    }
}

#[tokio::test]
#[ignore = "needs MongoDB"]
async fn a_drop_gives_one_notice_whatever_the_pipeline_and_the_restarts() {
    gives_one_notice(Ending::Drop).await;
}

#[tokio::test]
#[ignore = "needs MongoDB"]
async fn a_rename_gives_one_notice_whatever_the_pipeline_and_the_restarts() {
    gives_one_notice(Ending::Rename).await;
}

#[tokio::test]
#[ignore = "needs MongoDB"]
async fn a_dropped_database_gives_one_notice_whatever_the_pipeline_and_the_restarts() {
    gives_one_notice(Ending::DropDatabase).await;
}

/// With no later event to move it on, the checkpoint stays at the invalidation's own token.
#[tokio::test]
#[ignore = "needs MongoDB"]
async fn a_drop_that_nothing_follows_is_told_once_and_so_is_the_next() {
    let rig = Rig::start(1).await;
    let open = || start(rig.feed("f").pipeline(only_inserts()));
    let mut feed = open().await;
    for id in 0..3 {
        rig.insert(id).await;
        expect(&mut feed, &[&format!("Insert {id}")]).await;
        rig.items().drop().await.unwrap();
        expect(&mut feed, &["Invalidated"]).await;
        finish(feed).await;
        feed = open().await;
        // Two gaps with no event between them.
        rig.db(0).create_collection("items").await.unwrap();
        rig.items().drop().await.unwrap();
        expect(&mut feed, &["Invalidated"]).await;
    }
    rig.insert(9).await;
    expect(&mut feed, &["Insert 9"]).await;
    finish(feed).await;
}
