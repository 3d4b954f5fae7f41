//! The checkpoint stores of a feed: what they all must do, and then what is each one's own.

use futures::future::join_all;
use shardis::feed::{CheckpointStore, Entry, Revision};
use shardis_harness::{Server, eventually};

use crate::support::*;

async fn create(store: &impl CheckpointStore, feed: &str, key: &str, value: &str) -> Revision {
    store.save(feed, key, value, None).await.unwrap().unwrap()
}

async fn sorted(store: &impl CheckpointStore, feed: &str) -> Vec<Entry> {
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
    let all_fail = async |revisions: &[Revision]| {
        for &stale in revisions {
            assert_eq!(save("stale", Some(stale)).await, None, "{stale:?}");
            assert!(!delete(stale).await, "{stale:?}");
        }
    };
    let made_up = [0, 1 << 40, u64::MAX].map(Revision::new);
    all_fail(&made_up).await;
    assert_eq!(load().await, None);

    let first = save("same", None).await.unwrap();
    assert_eq!(save("other", None).await, None);
    let second = save("same", Some(first)).await.unwrap();
    all_fail(&made_up).await;
    all_fail(&[first]).await;
    assert_eq!(load().await, Some(Entry::new("k", "same", second)));

    assert!(delete(second).await);
    all_fail(&[first, second]).await;
    assert_eq!((load().await, sorted(store, "f").await), (None, vec![]));
    let third = save("same", None).await.unwrap();
    all_fail(&[first, second]).await;
    assert_eq!(load().await, Some(Entry::new("k", "same", third)));
}

async fn one_of_racing_writers_wins(store: &impl CheckpointStore) {
    let mut expected = None;
    for _ in 0..5 {
        let write = |value| async move {
            let saved = store.save("race", "k", value, expected).await.unwrap();
            saved.map(|revision| Entry::new("k", value, revision))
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
            entries.push(Entry::new(key, value, revision));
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
        [Entry::new("k", "kept", revision)]
    );
    assert!(store.delete("kill", "k", revision).await.unwrap());
}

#[tokio::test]
async fn the_memory_store_conforms() {
    conforms(&shardis::feed::MemoryStore::new()).await;
}

mod mongo {
    use shardis::{
        feed::MongoStore,
        mongo::mongodb::{
            Client,
            bson::{Bson, Document, doc},
        },
    };
    use shardis_harness::{MongoServer, MongoSet};

    use super::*;

    async fn store(url: String) -> MongoStore {
        let client = Client::with_uri_str(url).await.unwrap();
        MongoStore::new(&client.default_database().unwrap(), "checkpoints")
    }

    #[tokio::test]
    #[ignore = "needs MongoDB"]
    async fn a_standalone_server_conforms_and_outlasts_a_kill() {
        let server = MongoServer::start().await;
        let store = store(server.url() + "?serverSelectionTimeoutMS=3000").await;
        assert!(!format!("{store:?}").contains(MongoServer::PASSWORD));
        conforms(&store).await;
        outlasts_a_kill(&store, &server).await;
    }

    #[tokio::test]
    #[ignore = "needs MongoDB"]
    async fn a_set_conforms_and_needs_a_majority_whatever_the_client_prefers() {
        let set = MongoSet::start(2).await;
        let lax = "&w=1&readPreference=secondary&readConcernLevel=local";
        let store = store(set.url() + lax).await;
        conforms(&store).await;

        set.members()[1].freeze();
        let save = store.save("f", "alone", "v", None);
        assert!(tokio::time::timeout(SHORT * 5, save).await.is_err());
        assert_eq!(promptly(store.load("f", "alone")).await, Ok(None));
    }

    #[tokio::test]
    #[ignore = "needs MongoDB"]
    async fn the_stored_document_keeps_its_shape_and_is_listed_by_index() {
        let server = MongoServer::start().await;
        let database = server.client().database(MongoServer::DATABASE);
        let store = MongoStore::new(&database, "checkpoints");
        let revision = create(&store, "eu/orders", "shard/a", "{}").await;
        let found = database.collection("checkpoints").find_one(doc! {}).await;
        let golden = doc! {
            "_id": { "feed": "eu/orders", "key": "shard/a" },
            "revision": i64::try_from(revision.get()).unwrap(),
            "value": "{}",
        };
        let found: Document = found.unwrap().unwrap();
        // As text too, since equality ignores the order of fields and `_id` does not.
        assert_eq!((found.to_string(), found), (golden.to_string(), golden));

        server
            .admin(doc! { "setParameter": 1, "notablescan": true })
            .await;
        assert_eq!(sorted(&store, "eu/orders").await.len(), 1);
    }

    #[tokio::test]
    #[ignore = "needs MongoDB"]
    async fn a_damaged_document_is_an_empty_entry_that_can_be_replaced_or_deleted() {
        let server = MongoServer::start().await;
        let database = server.client().database(MongoServer::DATABASE);
        let store = MongoStore::new(&database, "checkpoints");
        let raw = database.collection("checkpoints");
        let sound = Entry::new("sound", "v", create(&store, "f", "sound", "v").await);
        let revisions = [
            Bson::Null,
            "7".into(),
            7.0.into(),
            (-7_i64).into(),
            vec![7_i64].into(),
        ];
        let damage = revisions.map(|revision| doc! { "revision": revision, "value": "v" });
        let more = [doc! {}, doc! { "revision": 7_i64, "value": 1 }];
        for mut document in damage.into_iter().chain(more) {
            document.insert("_id", doc! { "feed": "f", "key": "bad" });
            raw.insert_one(document.clone()).await.unwrap();
            let bad = store.load("f", "bad").await.unwrap().unwrap();
            let seen = bad.revision();
            assert_eq!(bad.value(), "", "{document}");
            assert_eq!(sorted(&store, "f").await, [bad, sound.clone()]);
            assert_eq!(store.save("f", "bad", "v", None).await, Ok(None));
            assert_eq!(store.delete("f", "bad", seen).await, Ok(true), "{document}");

            raw.insert_one(document).await.unwrap();
            let mended = store.save("f", "bad", "v", Some(seen)).await.unwrap();
            assert_eq!(store.delete("f", "bad", seen).await, Ok(false));
            assert_eq!(store.delete("f", "bad", mended.unwrap()).await, Ok(true));
        }
    }
}

mod etcd {
    use std::fs;

    use shardis::feed::EtcdStore;
    use shardis_harness::{EtcdServer, Port};
    use tokio::{
        io::{AsyncReadExt, AsyncWriteExt},
        net::TcpListener,
        time::timeout,
    };

    use super::*;

    fn store(server: &EtcdServer) -> EtcdStore {
        EtcdStore::new([server.url()]).unwrap()
    }

    fn url(port: &Port) -> String {
        format!("http://127.0.0.1:{}", port.number())
    }

    #[tokio::test]
    #[ignore = "needs etcd"]
    async fn a_server_conforms_and_outlasts_a_kill() {
        let server = EtcdServer::start().await;
        let store = store(&server);
        conforms(&store).await;
        outlasts_a_kill(&store, &server).await;
    }

    #[tokio::test]
    #[ignore = "needs etcd"]
    async fn keys_keep_their_layout_and_a_damaged_value_is_not_absent() {
        let server = EtcdServer::start().await;
        let store = store(&server);
        create(&store, "eu/100%", "shard/a", "{}").await;
        assert!(
            server
                .holds("/shardis/feeds/eu%2F100%25/shard/a", "{}")
                .await
        );
        create(&store.clone().prefix("app:"), "f", "shard/a", "{}").await;
        assert!(server.holds("app:f/shard/a", "{}").await);

        server.put("/shardis/feeds/f/bad", b"a\xff").await;
        server.put(b"/shardis/feeds/f/\xff", "a stranger's").await;
        let bad = store.load("f", "bad").await.unwrap().unwrap();
        assert_eq!(bad.value(), "a\u{FFFD}");
        assert_eq!(sorted(&store, "f").await, std::slice::from_ref(&bad));
        assert_eq!(store.delete("f", "bad", bad.revision()).await, Ok(true));
    }

    #[tokio::test]
    #[ignore = "needs etcd"]
    async fn a_cluster_serves_with_any_one_member_frozen_or_dead() {
        let members = EtcdServer::builder().start_cluster(3).await;
        let store = EtcdStore::new(members.iter().map(EtcdServer::url)).unwrap();
        let save = async || {
            let expected = store
                .load("f", "k")
                .await
                .ok()?
                .map(|entry| entry.revision());
            store.save("f", "k", "v", expected).await.ok()?
        };
        // Shorter than the store's own timeouts, so only a dropped call can move it on.
        let saves = async || matches!(timeout(SHORT * 10, save()).await, Ok(Some(_)));
        for member in &members {
            member.freeze();
            eventually("a save passes a frozen member", saves).await;
            member.thaw();
        }
        members[0].kill();
        eventually("a save passes a dead member", saves).await;
        members[1].kill();
        assert!(promptly(store.list("f")).await.is_err());
    }

    #[tokio::test]
    #[ignore = "needs etcd"]
    async fn one_call_passes_a_dead_and_a_silent_endpoint_and_the_next_avoids_them() {
        let (server, dead) = (EtcdServer::start().await, Port::reserve());
        let proxy = server.proxy().await;
        proxy.black_hole();
        let store = EtcdStore::new([url(&dead), server.url_via(&proxy), server.url()]).unwrap();
        promptly(create(&store, "f", "k", "v")).await;
        assert_eq!(store.save("f", "k", "v", None).await, Ok(None));
        assert_eq!(proxy.connections(), 1);

        // What was never sent leaves no doubt.
        let store = EtcdStore::new([url(&dead), server.url()]).unwrap();
        assert_eq!(store.save("f", "k", "v", None).await, Ok(None));
    }

    #[tokio::test]
    #[ignore = "needs etcd"]
    async fn a_change_whose_answer_was_lost_is_an_error_and_not_a_conflict() {
        let server = EtcdServer::start().await;
        let proxy = server.proxy().await;
        let lossy = || {
            proxy.cut_next_reply_after(0);
            EtcdStore::new([server.url_via(&proxy), server.url()]).unwrap()
        };
        let error = lossy().save("f", "k", "v", None).await.unwrap_err();
        assert_says(error, "may or may not have been applied");
        let saved = lossy().load("f", "k").await.unwrap().unwrap();
        let error = lossy()
            .delete("f", "k", saved.revision())
            .await
            .unwrap_err();
        assert_says(error, "may or may not have been applied");
    }

    #[tokio::test]
    #[ignore = "needs etcd"]
    async fn a_store_logs_in_whenever_it_must_and_shows_no_password() {
        let mut server = EtcdServer::start().await;
        let app = store(&server).credentials(EtcdServer::USER, EtcdServer::PASSWORD);
        create(&app, "login", "before it is asked for", "v").await;
        server.require_login().await;
        create(&app, "login", "once it is asked for", "v").await;
        server.revoke_tokens().await;
        conforms(&app).await;
        outlasts_a_kill(&app, &server).await;

        for (store, words) in [
            (store(&server), "user name is empty"),
            (app.clone().prefix("/other/"), "permission denied"),
            (
                app.credentials(EtcdServer::USER, "xyzzy"),
                "authentication failed",
            ),
        ] {
            let error = store.load("f", "k").await.unwrap_err();
            assert_says(&error, words);
            assert!(!format!("{store:?} {error:?}").contains("xyzzy"));
        }
    }

    #[tokio::test]
    #[ignore = "needs etcd"]
    async fn tls_verifies_the_server_and_can_prove_the_client() {
        let read = |path: &std::path::Path| fs::read(path).unwrap();
        let trusting = |server: &EtcdServer| {
            store(server)
                .tls_root_certificate(read(server.ca_path()))
                .unwrap()
        };
        let open = EtcdServer::builder().tls().start().await;
        assert_says(store(&open).list("f").await.unwrap_err(), "certificate");
        create(&trusting(&open), "f", "k", "v").await;

        let strict = EtcdServer::builder().client_certificates().start().await;
        assert!(trusting(&strict).list("f").await.is_err());
        let (chain, key) = strict.client_certificate_paths();
        let proven = trusting(&strict).tls_client_certificate(read(chain), read(key));
        create(&proven.unwrap(), "f", "k", "v").await;

        let other_key = read(open.client_certificate_paths().1);
        assert!(
            store(&strict)
                .tls_client_certificate(read(chain), other_key)
                .is_err()
        );
        assert_says(
            store(&open).tls_root_certificate("ca.pem").unwrap_err(),
            "PEM",
        );
        let plain = EtcdStore::new([open.url().replace("https", "http")]).unwrap();
        assert_says(
            plain
                .tls_root_certificate(read(open.ca_path()))
                .unwrap_err(),
            "https://",
        );
    }

    #[test]
    fn a_bad_endpoint_is_refused_without_being_quoted() {
        assert_says(EtcdStore::new([""; 0]).unwrap_err(), "at least one");
        for (endpoint, words) in [
            ("hunter2:2379", "must be like"),
            ("http://", "must be like"),
            ("http://app:hunter2@localhost", "no login"),
            ("http://app:12/hunter2@localhost", "no login"),
            ("http://localhost?hunter2", "no login, query"),
        ] {
            let error = EtcdStore::new(["http://localhost", endpoint]).unwrap_err();
            assert_says(&error, "etcd endpoint 2");
            assert_says(&error, words);
            assert!(!error.to_string().contains("hunter2"), "{error}");
        }
    }

    #[tokio::test]
    async fn an_answer_that_is_not_etcds_is_an_error_and_not_an_absent_key() {
        let port = Port::reserve();
        let listener = TcpListener::bind(("127.0.0.1", port.number()))
            .await
            .unwrap();
        let store = EtcdStore::new([url(&port)]).unwrap();
        let app = store.clone().credentials("app", "hunter2");
        let huge = " ".repeat(17 << 20);
        for (store, head, body, words) in [
            (&store, "200 OK", "{}", "not that of etcd"),
            (&store, "200 OK", &huge, "over 16 MiB"),
            (&store, "404 Not Found", "<html>", "404"),
            (&app, "307 Moved\r\nLocation: /elsewhere", "", "307"),
            (&app, "400 Bad", r#"{"message":"hunter2?"}"#, "log in: ***?"),
        ] {
            let answer = async {
                let (mut client, _) = listener.accept().await.unwrap();
                client.read_u8().await.unwrap();
                let answer = format!("HTTP/1.0 {head}\r\n\r\n{body}");
                // These fail once the store has heard enough.
                let _ = client.write_all(answer.as_bytes()).await;
                let _ = client.shutdown().await;
                client
            };
            let (loaded, _open) = tokio::join!(store.load("f", "k"), answer);
            assert_says(loaded.unwrap_err(), words);
        }
    }
}
