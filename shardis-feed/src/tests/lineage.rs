//! Which history a checkpoint is from, and records that earlier releases share.

use std::sync::Arc;

use serde_json::Value;

use super::rig::*;
use crate::{
    position::{Lineage, Place, Position, Reign},
    record::{Checkpoint, Presence, Reach, Subject},
};

#[tokio::test(start_paused = true)]
async fn a_checkpoint_names_a_new_set_only_once_the_notice_is_acknowledged() {
    let rig = Rig::<1>::new();
    rig.start().await.shutdown().await.unwrap();
    rig.logs[0].script().set = 1;
    let mut feed = rig.start().await;
    let _kept = next(&mut feed).await;
    wait(60).await;
    feed.shutdown().await.unwrap_err();
    assert_eq!(rig.record("a").await["lineage"]["set"], "0");

    let mut feed = rig.start().await;
    assert_eq!(drain(&mut feed).await, ["a HistoryLost"]);
    feed.shutdown().await.unwrap();
    assert_eq!(rig.record("a").await["lineage"]["set"], "1");
    assert!(drain(&mut rig.start().await).await.is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_record_that_an_earlier_release_rewrote_opens_and_gets_its_lineage_back() {
    let rig = Rig::<1>::new();
    rig.start().await.shutdown().await.unwrap();
    let mut record = rig.record("a").await;
    record.as_object_mut().unwrap().remove("lineage").unwrap();
    rig.put("a", &record.to_string()).await;
    rig.logs[0].write([1]);
    assert_eq!(drain(&mut rig.start().await).await, ["a 1"]);
    assert_eq!(rig.record("a").await["lineage"]["set"], "0");
}

#[test]
fn lineage_and_reach_are_stored_as_additions_to_version_one() {
    let lines = Vec::from_iter(include_str!("golden/checkpoint-v1-lineage.jsonl").lines());
    let subject = Subject {
        cluster: "orders".into(),
        collection: None,
    };
    let lineage = Lineage {
        set: Some("65f1c0de00000000000000aa".into()),
        reign: Some(Reign {
            term: 3,
            process: "65f1c0de00000000000000bb".into(),
        }),
        key: Some(7_730_941_132_800_000_001),
    };
    let checkpoint = Checkpoint {
        place: Place {
            position: Position::After([0x82, 0, 0xff].into()),
            lineage: Some(Arc::new(lineage)),
        },
        owner: Some("pod-1".into()),
        lease: secs(15),
    };
    assert_eq!(checkpoint.write(&subject), lines[0]);
    assert_eq!(Checkpoint::read(lines[0], &subject), Ok(checkpoint));

    let mut earlier: Value = serde_json::from_str(lines[0]).unwrap();
    earlier.as_object_mut().unwrap().remove("lineage");
    let released = include_str!("golden/checkpoint-v1.jsonl").lines().next();
    assert_eq!(earlier, released.unwrap().parse::<Value>().unwrap());

    let reach = Reach {
        topology: subject.view(&["a".into(), "b".into()].into()),
        can: ["b".into()].into(),
        cannot: ["a".into()].into(),
    };
    let presence = || Presence {
        lease: secs(15),
        view: reach.view(),
        reach: Some(reach.clone()),
    };
    assert_eq!(presence().write(), lines[1]);
    assert_eq!(Presence::read(lines[1]), Some(presence()));
}
