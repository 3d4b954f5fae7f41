//! URLs, logins, TLS and reconnecting.

use std::time::Duration;

use futures::future::try_join_all;
use shardis::{
    Backend, Cluster, Fault, HealthProbe, LeaseRequest, ProbeStatus,
    redis::{
        Redis,
        redis::{AsyncCommands, Client, TlsCertificates},
    },
};
use shardis_harness::{RedisServer, eventually};

use super::{get, node, node_at, set};
use crate::support::*;

async fn assert_misconfigured(node: Redis, words: &str) {
    let outcome = promptly(node.probe()).await;
    assert_eq!(outcome.status(), ProbeStatus::Misconfigured, "{outcome:?}");
    assert_says(outcome.description(), words);
    let error = promptly(node.lease()).await.unwrap_err();
    assert_eq!(Redis::classify(&error), Fault::Config, "{error}");
    let shown = format!("{outcome:?} {error} {error:?}");
    assert!(!shown.contains(RedisServer::PASSWORD), "{shown}");
}

#[test]
fn a_node_needs_no_runtime_and_shows_no_password() {
    for (url, address) in [
        ("redis://app:hunter2@localhost", "localhost:6379/0"),
        (" REDISS://:hunter2@[::1]:7000/3\n", "[::1]:7000/3"),
    ] {
        let node = Redis::new(url).unwrap();
        assert_eq!(node.address().unwrap(), address);
        assert!(!format!("{node:?}").contains("hunter2"));
    }
}

#[test]
fn a_bad_url_is_refused_without_being_quoted() {
    for (url, words) in [
        ("postgres://:hunter2@localhost", "starts with `redis://`"),
        ("redis://app:12/hunter2@localhost", "percent-encode"),
        ("redis://app:12?hunter2@localhost", "percent-encode"),
        ("redis://localhost/hunter2", "must be a number"),
        ("redis://localhost?protocol=hunter2", "resp2 or resp3"),
        ("redis://", "host is missing"),
    ] {
        let message = Redis::new(url).unwrap_err().to_string();
        assert_says(&message, words);
        assert!(!message.contains("hunter2"), "{message}");
    }
}

#[tokio::test]
async fn options_that_cannot_work_fail_the_build() {
    let port = shardis_harness::Port::reserve();
    let url = format!("redis://127.0.0.1:{}", port.number());
    let client = Redis::from_client(Client::open(&*url).unwrap());
    for (node, words) in [
        (node_at(&url).dedicated_connections(0), "at least 1"),
        (node_at(&url).connect_timeout(Duration::ZERO), "above zero"),
        (node_at(&url).tls_root_certificate("ca.pem"), "rediss://"),
        (client.tls_root_certificate("ca.pem"), "from_client"),
    ] {
        let built = Cluster::builder("cache").shard("a", node).build();
        assert_says(built.unwrap_err(), words);
    }
}

#[tokio::test]
#[ignore = "needs Redis"]
async fn tls_works_only_with_the_right_authority() {
    let tls = || RedisServer::builder().tls().start();
    let (server, stranger) = tokio::join!(tls(), tls());
    let certificates = TlsCertificates {
        client_tls: None,
        root_cert: Some(std::fs::read(server.ca_path()).unwrap()),
    };
    let client = Client::build_with_tls(server.url(), certificates).unwrap();

    let writer = probed([node(&server).tls_root_certificate(server.ca_path())]).await;
    let reader = probed([Redis::from_client(client).connect_timeout(NEVER)]).await;
    set(&writer, "k", "secret").await.unwrap();
    assert_eq!(get(&reader, "k").await.unwrap().unwrap(), "secret");
    assert_never_blamed(&writer, "a");

    let trusting = |path| node(&server).tls_root_certificate(path);
    assert_misconfigured(trusting(stranger.ca_path().to_owned()), "certificate").await;
    assert_misconfigured(trusting(server.folder().join("none.pem")), "cannot read").await;
}

#[tokio::test]
#[ignore = "needs Redis"]
async fn an_odd_password_and_a_database_number_are_used() {
    let server = RedisServer::builder().password("p@ss/w%rd#").start().await;
    let cluster = probed([node_at(server.url() + "/2")]).await;
    set(&cluster, "k", "v").await.unwrap();
    assert_eq!(server.command(&["-n", "2", "GET", "k"]).await, "v");
}

#[tokio::test]
#[ignore = "needs Redis"]
async fn a_login_that_cannot_work_needs_a_person() {
    let server = RedisServer::builder().setting("rename-command", "HELLO \"\"");
    let server = server.start().await;
    let anonymous = format!("redis://127.0.0.1:{}", server.port());
    assert_misconfigured(node_at(anonymous), "NOAUTH").await;
    assert_misconfigured(node_at(server.url() + "/99"), "out of range").await;
    // The server's own refusal quotes the password.
    assert_misconfigured(node_at(server.url() + "?protocol=3"), "HELLO").await;
}

#[tokio::test]
#[ignore = "needs Redis"]
async fn a_server_with_no_room_for_clients_is_overloaded_and_not_dead() {
    let server = RedisServer::builder().setting("maxclients", 1);
    let server = server.start().await;
    let _only_client = node(&server).lease().await.unwrap();
    let error = node(&server).lease().await.unwrap_err();
    assert_eq!(Redis::classify(&error), Fault::Overloaded, "{error}");
}

#[tokio::test]
#[ignore = "needs Redis"]
async fn calls_that_start_together_share_one_connect() {
    let server = RedisServer::start().await;
    let proxy = server.proxy().await;
    let node = node_at(server.url_via(&proxy));
    let leases = (0..50).map(|_| node.lease_for(LeaseRequest::read()));
    try_join_all(leases).await.unwrap();
    assert_eq!(proxy.connections(), 1);
}

#[tokio::test]
#[ignore = "needs Redis"]
async fn a_connection_that_falls_silent_is_replaced() {
    let server = RedisServer::start().await;
    let proxy = server.proxy().await;
    let node = node_at(server.url_via(&proxy));
    let read = async || {
        let mut db = node.lease_for(LeaseRequest::read()).await?;
        db.exists::<_, bool>("k").await
    };
    read().await.unwrap();

    proxy.black_hole();
    eventually("the node connects anew", async || {
        assert!(tokio::time::timeout(SHORT, read()).await.is_err());
        proxy.connections() == 2
    })
    .await;
    proxy.mend().await;
    assert_eq!(promptly(read()).await, Ok(false));
    let closed = async || proxy.open_connections() == 1;
    eventually("the silent connection is closed", closed).await;
}

#[tokio::test]
#[ignore = "needs Redis"]
async fn a_frozen_server_fails_a_connect_at_its_timeout() {
    let server = RedisServer::start().await;
    server.freeze();
    let node = node(&server).connect_timeout(SHORT);
    let error = promptly(node.lease()).await.unwrap_err();
    assert_says(Redis::describe(&error), "no connection after 100 ms");
}
