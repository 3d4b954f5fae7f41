//! URLs mean what they mean to libpq.

use shardis::{Backend, Cluster, postgres::Postgres};
use shardis_harness::{Port, PostgresServer, eventually};

use super::{execute, in_schema, select};
use crate::support::*;

const LOGIN: &str = "postgresql://postgres:xyzzy-plugh-4711@";

async fn ask(url: String, sql: &'static str) -> Result<String, shardis::Error> {
    select(&build([Postgres::new(url).unwrap()], options()), sql).await
}

#[test]
fn hosts_ports_and_schemas_are_read_into_the_address() {
    for (url, address) in [
        (
            "postgresql://app:pw@/orders?host=/run/pg&port=6",
            "/run/pg:6/orders",
        ),
        ("postgresql://app@%2Frun%2Fpg:6/orders", "/run/pg:6/orders"),
        (
            "postgres://app:p@ss@one:1,[::1]:2/a%20b",
            "one:1,[::1]:2/a b",
        ),
        (
            "postgres://x:9/?host=one,two&port=7&dbname=a+b",
            "one:7,two:7/a+b",
        ),
        (
            "postgres://one:1/db?options=-c+search_path%3Ds1&keepalives=1",
            "one:1/db (s1)",
        ),
    ] {
        assert_eq!(Postgres::new(url).unwrap().address().unwrap(), address);
    }
}

#[test]
fn a_parameter_that_cannot_be_honoured_is_refused_by_name() {
    for parameter in [
        "channel_binding=require",
        "gssencmode=require",
        "require_auth=scram-sha-256",
        "requirepeer=postgres",
        "service=orders",
        "ssl=yes",
        "sslcrl=revoked.pem",
        "sslmod=require",
        "sslmode=require&sslmode=",
        "sslmode=require&sslrootcert=system",
        "sslnegotiation=direct",
        "sslpassword=s3cret",
        "ssl_min_protocol_version=TLSv1.3",
        "target_session_attrs=leader",
        "port=1,2,3",
    ] {
        let error =
            Postgres::new(format!("postgres://app:s3cret@one,two/db?{parameter}")).unwrap_err();
        assert_says(
            &error,
            &format!("`{}`", parameter.split('=').next().unwrap()),
        );
        assert!(!format!("{error:?}").contains("s3cret"));
    }
    for url in [
        "postgres://?password=a&s3cret=b",
        "postgres://h/db?user=u&password=a&s3cret=b",
        "postgres://app:1?s3cret=b@h",
    ] {
        assert!(!format!("{:?}", Postgres::new(url).unwrap_err()).contains("s3cret"));
    }
}

#[tokio::test]
async fn a_swap_that_exchanges_the_schemas_or_logins_of_two_shards_is_refused() {
    let port = Port::reserve();
    let url = |user| format!("postgres://{user}@127.0.0.1:{}/db", port.number());
    let describe = |[a, b]: [&String; 2]| {
        let node = |url| Postgres::new(url).unwrap();
        Cluster::builder("orders")
            .shard("a", node(a))
            .shard("b", node(b))
    };
    for [one, two] in [
        ["s1", "s2"].map(|it| in_schema(&url("app"), it)),
        ["s1", "s2"].map(url),
    ] {
        let cluster = describe([&one, &two]).build().unwrap();
        assert_says(
            cluster.swap(describe([&two, &one])).unwrap_err(),
            "would move keys",
        );
        cluster.swap(describe([&one, &two])).unwrap();
    }
}

#[tokio::test]
#[ignore = "needs Postgres"]
async fn a_socket_is_reached_and_needs_no_tls() {
    let server = PostgresServer::builder()
        .setting("unix_socket_directories", "..")
        .start()
        .await;
    let (folder, port) = (server.folder().display(), server.port());
    let url = format!("{LOGIN}/postgres?host={folder}&port={port}&sslmode=require");
    let by_socket = "select (inet_client_addr() is null)::text";
    assert_eq!(ask(url, by_socket).await.unwrap(), "true");
}

#[tokio::test]
#[ignore = "needs Postgres"]
async fn every_spelling_that_demands_tls_does() {
    let (plain, tls) = tokio::join!(
        PostgresServer::start(),
        PostgresServer::builder().tls().start()
    );
    for demand in [
        "ssl=true",
        "requiressl=1",
        "ssl-mode=require",
        "sslrootcert=system",
    ] {
        let refused = ask(format!("{}?{demand}", plain.url()), "select ''").await;
        assert_says(refused.unwrap_err(), "does not support TLS");
    }
    let stranger = PostgresServer::builder().tls().start().await;
    let trusting = |it: &PostgresServer| {
        format!(
            "{}?sslmode=require&sslrootcert={}",
            tls.url(),
            it.ca_path().display()
        )
    };
    ask(trusting(&tls), "select ''").await.unwrap();
    for url in [trusting(&stranger), tls.url() + "?sslrootcert=system"] {
        assert_says(
            ask(url, "select ''").await.unwrap_err(),
            "invalid peer certificate",
        );
    }
}

#[tokio::test]
#[ignore = "needs Postgres"]
async fn of_several_hosts_the_first_of_the_wanted_kind_serves_and_a_promotion_is_followed() {
    let primary = PostgresServer::start().await;
    let standby = PostgresServer::builder().standby_of(&primary).start().await;
    let (dead, silent) = (Port::reserve(), primary.proxy().await);
    silent.black_hole();
    let url = |ports: &[u16], wanted| {
        let hosts = Vec::from_iter(ports.iter().map(|port| format!("127.0.0.1:{port}")));
        format!(
            "{LOGIN}{}/postgres?target_session_attrs={wanted}",
            hosts.join(",")
        )
    };
    let (first, second) = (primary.port(), standby.port());
    for (ports, wanted, is_standby) in [
        (&[dead.number(), second, first][..], "any", "true"),
        (&[silent.port(), second, first], "read-write", "false"),
        (&[second, first], "primary", "false"),
        (&[first, second], "read-only", "true"),
        (&[first, second], "prefer-standby", "true"),
        (&[dead.number(), first], "prefer-standby", "false"),
    ] {
        let found = ask(url(ports, wanted), "select pg_is_in_recovery()::text").await;
        assert_eq!(found.unwrap(), is_standby, "{wanted}");
    }
    let none = ask(url(&[first], "standby"), "select ''").await;
    assert_says(none.unwrap_err(), "is no standby");

    let cluster = probed([Postgres::new(url(&[first, second], "read-write")).unwrap()]).await;
    execute(&cluster, "create table before ()").await.unwrap();
    primary.kill();
    standby.promote().await;
    let writes = async || {
        execute(&cluster, "create table if not exists after ()")
            .await
            .is_ok()
    };
    eventually("writes follow", writes).await;
}

#[tokio::test]
#[ignore = "needs Postgres"]
async fn a_time_zone_holds_and_a_vague_no_does_not_undo_a_demand_for_tls() {
    let server = PostgresServer::start().await;
    let url = server.url() + "?options=-c%20TimeZone%3DAsia/Tokyo";
    let cluster = build([Postgres::new(url).unwrap().pool_size(1)], options());
    for _ in 0..2 {
        assert_eq!(
            select(&cluster, "show timezone").await.unwrap(),
            "Asia/Tokyo"
        );
        execute(&cluster, "set timezone = 'UTC'").await.unwrap();
    }
    let plain = ask(server.url() + "?sslmode=verify-full&ssl=false", "select ''").await;
    assert_says(plain.unwrap_err(), "TLS");
}

#[tokio::test]
#[ignore = "needs Postgres"]
async fn a_standby_that_refuses_a_read_write_transaction_has_the_wrong_role() {
    let server = PostgresServer::start().await;
    server.restart_as_standby().await;
    let cluster = build([super::node(&server)], options());
    let error = execute(&cluster, "begin read write; commit")
        .await
        .unwrap_err();
    assert_kind!(error, ShardUnavailable);
}
