//! The checkpoint stores of a feed: what they all must do, and then what is each one's own.

mod etcd;
mod etcd_access;
mod mongo;

use futures::future::join_all;
use shardis::feed::{CheckpointStore, StoreEntry, StoreRevision};
use shardis_harness::{Server, eventually};

use crate::support::*;

async fn create(store: &impl CheckpointStore, feed: &str, key: &str, value: &str) -> StoreRevision {
    store.save(feed, key, value, None).await.unwrap().unwrap()
}

async fn sorted(store: &impl CheckpointStore, feed: &str) -> Vec<StoreEntry> {
    let mut entries = store.list(feed).await.unwrap();
    entries.sort_by(|a, b| a.key().cmp(b.key()));
    entries
}

async fn conforms(store: &impl CheckpointStore) {
    changes_need_the_current_revision(store).await;
    one_of_racing_writers_wins(store).await;
    names_are_any_text_and_keep_feeds_apart(store).await;
}

async fn changes_need_the_current_revision(store: &impl CheckpointStore) {
    let save = async |value, expected| store.save("f", "k", value, expected).await.unwrap();
    let delete = async |expected| store.delete("f", "k", expected).await.unwrap();
    let load = async || store.load("f", "k").await.unwrap();
    let all_fail = async |revisions: &[StoreRevision]| {
        for &stale in revisions {
            assert_eq!(save("stale", Some(stale)).await, None, "{stale:?}");
            assert!(!delete(stale).await, "{stale:?}");
        }
    };
    let made_up = [0, 1 << 40, u64::MAX].map(StoreRevision::new);
    all_fail(&made_up).await;
    assert_eq!(load().await, None);

    let first = save("same", None).await.unwrap();
    assert_eq!(save("other", None).await, None);
    let second = save("same", Some(first)).await.unwrap();
    all_fail(&made_up).await;
    all_fail(&[first]).await;
    assert_eq!(load().await, Some(StoreEntry::new("k", "same", second)));

    assert!(delete(second).await);
    all_fail(&[first, second]).await;
    assert_eq!((load().await, sorted(store, "f").await), (None, vec![]));
    let third = save("same", None).await.unwrap();
    all_fail(&[first, second]).await;
    assert_eq!(load().await, Some(StoreEntry::new("k", "same", third)));
}

async fn one_of_racing_writers_wins(store: &impl CheckpointStore) {
    let mut expected = None;
    for _ in 0..5 {
        let write = |value| async move {
            let saved = store.save("race", "k", value, expected).await.unwrap();
            saved.map(|revision| StoreEntry::new("k", value, revision))
        };
        let outcomes = join_all(["a", "b", "c", "d", "e", "f"].map(write)).await;
        let winners: Vec<_> = outcomes.into_iter().flatten().collect();
        assert_eq!(winners, sorted(store, "race").await);
        expected = Some(winners[0].revision());
    }
}

async fn names_are_any_text_and_keep_feeds_apart(store: &impl CheckpointStore) {
    let feeds = [
        "", "a", "A", "a/", "a/b", "a%2Fb", "a0", "ab", "a\0", "$é \".",
    ];
    let keys = ["", "\0", "$key", "/", "b/k", "k", "\u{10FFFF}"];
    let mut written = Vec::new();
    for feed in feeds {
        let mut entries = Vec::new();
        for key in keys {
            let value = format!("{feed}{key}");
            let revision = create(store, feed, key, &value).await;
            entries.push(StoreEntry::new(key, value, revision));
        }
        written.push((feed, entries));
    }
    for (feed, entries) in written {
        assert_eq!(sorted(store, feed).await, entries, "{feed:?}");
        for entry in entries {
            assert_eq!(store.load(feed, entry.key()).await.unwrap(), Some(entry));
        }
    }
}

async fn outlasts_a_kill(store: &impl CheckpointStore, server: &Server) {
    let revision = create(store, "kill", "k", "kept").await;
    server.kill();
    let calls = async {
        tokio::join!(
            store.load("kill", "k"),
            store.list("kill"),
            store.save("kill", "k", "lost", Some(revision)),
            store.delete("kill", "k", revision),
        )
    };
    let outcomes = promptly(calls).await;
    assert!(
        matches!(outcomes, (Err(_), Err(_), Err(_), Err(_))),
        "{outcomes:?}"
    );
    assert!(!format!("{outcomes:?}").contains("xyzzy"), "{outcomes:?}");

    server.restart().await;
    eventually("the store is back", async || {
        store.list("kill").await.is_ok()
    })
    .await;
    assert_eq!(
        sorted(store, "kill").await,
        [StoreEntry::new("k", "kept", revision)]
    );
    assert!(store.delete("kill", "k", revision).await.unwrap());
}

#[tokio::test]
async fn the_memory_store_conforms() {
    conforms(&shardis::feed::MemoryStore::new()).await;
}
