//! URLs, options, TLS, and servers that cannot be reached.

use std::time::Duration;

use shardis::{
    Backend, Cluster, HealthProbe, ProbeOutcome, ProbeStatus, Role,
    mongo::{Mongo, mongodb::bson::doc},
};
use shardis_harness::{MongoServer, Port};

use super::{add, client, node, notes};
use crate::support::*;

#[test]
fn a_url_is_read_with_no_runtime_and_shown_with_no_password() {
    for (url, address) in [
        ("mongodb://app:s3cret@db/orders", "db:27017/orders"),
        (" MongoDB://app:s3cret%40@a:1,b:2/x?w=1\n", "a:1,b:2/x"),
        ("mongodb+srv://app:s3cret@a.b.invalid/x", "a.b.invalid/x"),
    ] {
        let node = Mongo::new(url).unwrap();
        assert_eq!(node.address().unwrap(), address);
        assert!(!format!("{node:?}").contains("s3cret"));
    }
}

#[test]
fn a_bad_url_says_what_is_wrong_and_shows_no_password() {
    for (url, words) in [
        ("", "is empty"),
        ("redis://:s3cret@db/0", "has the scheme `redis`"),
        ("mongodb://app:s3cret@db", "names no database"),
        ("mongodb://app:s3cret@db/?w=1", "names no database"),
        ("mongodb://app:s3cret/x@db/orders", "percent-encode"),
        ("mongodb://app:s3cret?x@db/orders", "percent-encode"),
        ("mongodb://app:1/x?s3cret=@db/orders", "percent-encode"),
        ("mongodb://app:s3cret@db/orders?w=1&tsl=true", "`tsl`"),
        ("mongodb://db/orders?maxPoolSize=s3cret", "`maxPoolSize`"),
    ] {
        let error = Mongo::new(url).unwrap_err();
        assert_says(&error, words);
        assert!(!format!("{error:?}").contains("s3cret"), "{error}");
    }
}

#[tokio::test]
async fn options_that_cannot_work_are_refused_when_the_cluster_is_built() {
    let port = Port::reserve();
    let url = format!("mongodb://127.0.0.1:{}/orders", port.number());
    let (client, options) = client(&url);
    let theirs = Mongo::from_client(client, options).unwrap();
    for (node, words) in [
        (node(&url).pool_size(0), "pool_size"),
        (
            node(&url).connect_timeout(Duration::ZERO),
            "connect_timeout",
        ),
        (node(&url).degraded_after(Duration::ZERO), "degraded_after"),
        (theirs.tls_root_certificate("ca.pem"), "on the client"),
    ] {
        let built = Cluster::builder("orders").shard("a", node).build();
        assert_says(built.unwrap_err(), words);
    }
}

#[tokio::test]
async fn a_refused_connection_is_named_without_waiting_for_any_timeout() {
    let port = Port::reserve();
    let url = format!("mongodb://127.0.0.1:{}/x?connectTimeoutMS=0", port.number());
    let outcome = promptly(Mongo::new(&url).unwrap().probe()).await;
    assert_eq!(outcome, ProbeOutcome::unhealthy("connection refused"));

    let cluster = build([node(url)], options());
    let write = promptly(cluster.key(&1).write(|db| add(db, "x"))).await;
    let error = write.unwrap_err();
    assert_kind!(error, ShardUnavailable);
    assert_says(error, "connection refused");
}

#[tokio::test]
#[ignore = "needs MongoDB"]
async fn a_silent_server_costs_the_connect_timeout() {
    let server = MongoServer::start().await;
    server.freeze();
    let silent = || node(server.url()).connect_timeout(SHORT);
    let outcome = promptly(silent().probe()).await;
    assert_eq!(outcome.status(), ProbeStatus::Unhealthy);

    let cluster = build([silent()], options());
    let write = promptly(cluster.key(&1).write(|db| add(db, "x"))).await;
    assert_kind!(write.unwrap_err(), ShardUnavailable);
}

#[tokio::test]
#[ignore = "needs MongoDB"]
async fn a_write_to_a_server_that_died_unnoticed_is_known_not_to_be_sent() {
    let server = MongoServer::start().await;
    let cluster = probed([node(server.url())]).await;
    cluster.key(&1).write(|db| add(db, "x")).await.unwrap();
    server.kill();
    // Blocking, so that the node goes quiet while the driver's monitor cannot run.
    std::thread::sleep(SHORT);

    let write = promptly(cluster.key(&1).write(|db| add(db, "y"))).await;
    let error = write.unwrap_err();
    assert_kind!(error, ShardUnavailable);
    assert_says(error, "connection refused");
}

#[tokio::test]
#[ignore = "needs MongoDB"]
async fn tls_works_with_the_servers_authority_and_no_other() {
    let server = MongoServer::builder().tls().start().await;
    let (url, authority) = (server.url(), server.ca_path());
    let in_url = format!("{url}?tls=true&tlsCAFile={}", authority.display());
    let (client, options) = client(&in_url);
    let cluster = probed([
        node(&url).tls_root_certificate(authority),
        node(&in_url),
        Mongo::from_client(client, options).unwrap(),
    ])
    .await;
    cluster.all().write(|db| add(db, "x")).await.unwrap();
    assert_eq!(cluster.key(&1).read(notes).await.unwrap().len(), 3);

    let outcome = promptly(node(format!("{url}?tls=true")).probe()).await;
    assert_eq!(outcome.status(), ProbeStatus::Misconfigured, "{outcome:?}");
    assert_says(outcome.description(), "certificate");

    let missing = node(&url).tls_root_certificate(server.folder().join("missing.pem"));
    let outcome = promptly(missing.probe()).await;
    assert_eq!(outcome.status(), ProbeStatus::Misconfigured, "{outcome:?}");
}

#[tokio::test]
#[ignore = "needs MongoDB"]
async fn a_probe_gives_the_role_and_heeds_its_options() {
    let server = MongoServer::start().await;
    let healthy = ProbeOutcome::healthy().with_role(Role::Primary);
    assert_eq!(node(server.url()).probe().await, healthy);

    let hasty = node(server.url()).degraded_after(Duration::from_nanos(1));
    assert_says(hasty.probe().await.description(), "slow probe");

    let custom = node(server.url()).probe_with(|db| {
        Box::pin(async {
            db.run_command(doc! { "ping": 1 }).await?;
            Ok(ProbeOutcome::degraded(db.name()))
        })
    });
    let expected = ProbeOutcome::degraded("orders").with_role(Role::Primary);
    assert_eq!(custom.probe().await, expected);

    let outcome = node(server.url() + "?replicaSet=other").probe().await;
    assert_eq!(outcome.status(), ProbeStatus::Misconfigured, "{outcome:?}");
}
