//! The records that a feed finds in its store.

use std::time::Duration;

use futures::FutureExt;
use shardis::{
    Cluster, NoOpPolicy,
    feed::{CheckpointStore, Feed, FeedErrorKind, MemoryStore, Start},
    mongo::{
        Mongo,
        mongodb::bson::{self, Binary, Document, doc, spec::BinarySubtype},
    },
};
use shardis_harness::Port;
use tokio::time::sleep;

use super::property::{KIB, Property, runtime};

const FEED: &str = "cache";
/// The base is that of a whole feed, with its runtime, its cluster and its MongoDB client.
const PROPERTY: Property = Property {
    cases: 600,
    base: 640 * KIB,
    per_byte: 16,
};

/// Starts a feed over one dead shard, whose store holds just this record.
async fn start(dead: &Port, key: &str, record: &str) -> (Feed<Document>, MemoryStore) {
    let store = MemoryStore::new();
    store.save(FEED, key, record, None).await.unwrap();
    let node = Mongo::new(format!("mongodb://127.0.0.1:{}/shop", dead.number())).unwrap();
    let cluster = Cluster::builder("orders").health(NoOpPolicy);
    let cluster = cluster.shard("a", node).build().unwrap();
    let feed = Feed::builder(FEED, &cluster, store.clone());
    (feed.start(Start::Fail).await.unwrap(), store)
}

fn is_usable(dead: &Port, record: &str) -> bool {
    runtime(true).block_on(async {
        let (mut feed, store) = start(dead, "shard/a", record).await;
        let error = feed.recv().now_or_never().and_then(|next| next?.err());
        if let Some(error) = &error {
            assert_eq!(error.kind(), FeedErrorKind::BadCheckpoint);
            let kept = store.load(FEED, "shard/a").await.unwrap().unwrap();
            assert_eq!(kept.value(), record);
        }
        // Tokio swallows a task's panic, but a feed that has had one has nothing left to wait for.
        assert!(feed.shutdown().now_or_never().is_none(), "the feed died");
        feed.shutdown().await.unwrap();
        error.is_none()
    })
}

fn record(position: &str, owner: &str) -> String {
    format!(
        r#"{{"version":1,"cluster":"orders","collection":null,"position":{position},"owner":{owner},"lease_ms":15000}}"#
    )
}

fn after(token: &[u8]) -> String {
    let hex: String = token.iter().map(|byte| format!("{byte:02x}")).collect();
    format!(r#"{{"after":"{hex}"}}"#)
}

fn tokens() -> [Vec<u8>; 2] {
    let data = "8265F0C2A9000000012B0229296E04";
    let bits = Binary {
        subtype: BinarySubtype::Generic,
        bytes: vec![0x81, 0x80],
    };
    let tokens = [
        doc! { "_data": data },
        doc! { "_data": data, "_typeBits": bits },
    ];
    tokens.map(|token| bson::to_vec(&token).unwrap())
}

#[test]
fn a_checkpoint_is_used_or_reported_and_left_alone() {
    let dead = Port::reserve();
    let at = r#"{"at":{"seconds":1800000000,"increment":7}}"#;
    let valid = [
        record(at, "null"),
        record(&after(&tokens()[0]), r#""pod-1""#),
    ];
    PROPERTY.check_text(&[&valid[0], &valid[1]], |text| is_usable(&dead, text));
}

/// Damage to the record's text seldom leaves hexadecimal, so this damages the BSON beneath it.
#[test]
fn a_resume_token_is_used_or_reported_and_left_alone() {
    let dead = Port::reserve();
    PROPERTY.check(&tokens(), |token| {
        is_usable(&dead, &record(&after(token), "null"))
    });
}

/// A record that cannot be read lapses after the reader's own lease of 15 s, not after its own.
#[test]
fn an_instance_record_lapses_by_its_lease_or_else_by_the_readers() {
    let dead = Port::reserve();
    let valid = r#"{"version":1,"lease_ms":600000,"view":"37449449dac74c14"}"#;
    PROPERTY.check_text(&[valid], |text| {
        runtime(true).block_on(async {
            let (_feed, store) = start(&dead, "instance/pod-1", text).await;
            let others_after = async |seconds| {
                sleep(Duration::from_secs(seconds)).await;
                let records = store.list(FEED).await.unwrap();
                let (others, ours): (Vec<_>, Vec<_>) =
                    records.iter().partition(|e| e.key() == "instance/pod-1");
                // The feed shows that it has read the records by saving its own.
                assert_eq!(ours.len(), 1);
                others.len()
            };
            (others_after(11).await, others_after(11).await) != (1, 0)
        })
    });
}
