//! URLs, options, TLS and hooks.

use std::time::Duration;

use shardis::{Cluster, HealthReason, postgres::Postgres};
use shardis_harness::{Port, PostgresServer};
use sqlx::{Executor, PgPool, postgres::PgSslMode};

use super::{node, select};
use crate::support::*;

const USES_TLS: &str = "select ssl::text from pg_stat_ssl where pid = pg_backend_pid()";

/// Checks that a call and the health report both give `cause`, and that neither gives the password.
async fn assert_misconfigured(node: Postgres, cause: &str) {
    let debug = format!("{node:?}");
    let cluster = build([node], options());
    let error = promptly(select(&cluster, "select ''")).await.unwrap_err();
    assert_says(&error, cause);
    let report = eject(&cluster, "a").await;
    assert_eq!(report.reason(), HealthReason::Misconfigured, "{report:?}");
    assert_says(report.description(), cause);
    let shown = format!("{debug} {} {report:?}", printed(&error));
    assert!(!shown.contains(PostgresServer::PASSWORD), "{shown}");
}

#[test]
fn a_malformed_url_is_explained_without_its_password() {
    for (url, cause) in [
        ("postgres://app:s3cret@127.0.0.1:port/db", "invalid port"),
        ("postgres://app:12/s3cret@127.0.0.1/db", "percent-encode"),
        ("postgres://app:12#s3cret@127.0.0.1/db", "percent-encode"),
        ("postgres://app:12?s3cret@127.0.0.1/db", "percent-encode"),
        ("postgres://app:s3cret@127.0.0.1/db?sslmode=on", "ssl_mode"),
        ("mysql://app:s3cret@127.0.0.1/db", "scheme `mysql`"),
        ("host=127.0.0.1 password=s3cret", "no scheme"),
        ("", "is empty"),
    ] {
        let error = Postgres::new(url).unwrap_err();
        assert_says(&error, cause);
        let shown = format!("{error} {error:?}");
        assert!(!shown.contains("s3cret"), "{shown}");
    }
}

#[tokio::test]
async fn options_that_cannot_work_are_refused_by_name() {
    let port = Port::reserve();
    let url = format!("postgres://app@127.0.0.1:{}/db", port.number());
    let own = || Postgres::new(&url).unwrap();
    let borrowed = Postgres::from_pool(PgPool::connect_lazy(&url).unwrap());
    for (node, option) in [
        (own().pool_size(0), "pool_size"),
        (own().connect_timeout(Duration::ZERO), "connect_timeout"),
        (own().degraded_after(Duration::ZERO), "degraded_after"),
        (borrowed.tls_mode(PgSslMode::Require), "tls_mode"),
    ] {
        let built = Cluster::builder("orders").shard("a", node).build();
        assert_says(built.unwrap_err(), option);
    }
}

#[tokio::test]
#[ignore = "needs Postgres"]
async fn huge_options_work() {
    let server = PostgresServer::start().await;
    let node = node(&server).pool_size(usize::MAX);
    let node = node.connect_timeout(Duration::MAX);
    let cluster = probed([node.degraded_after(Duration::MAX)]).await;
    assert_eq!(select(&cluster, "select 'ok'").await.unwrap(), "ok");
}

#[tokio::test]
#[ignore = "needs Postgres"]
async fn an_unknown_database_is_named() {
    let server = PostgresServer::start().await;
    let node = Postgres::new(server.url() + "_2").unwrap();
    assert_misconfigured(node, r#"database "postgres_2" does not exist"#).await;
}

#[tokio::test]
#[ignore = "needs Postgres"]
async fn a_silent_server_fails_at_the_connect_timeout() {
    let server = PostgresServer::start().await;
    server.freeze();
    let cluster = build([node(&server).connect_timeout(SHORT)], options());
    let error = promptly(select(&cluster, "select ''")).await.unwrap_err();
    assert_says(error, "no connection after 100 ms");
}

#[tokio::test]
#[ignore = "needs Postgres"]
async fn tls_trusts_the_given_authority_and_no_other() {
    let server = PostgresServer::builder().tls().start().await;
    let verifying = || node(&server).tls_mode(PgSslMode::VerifyFull);
    let ca = server.ca_path();
    let url = server.url() + "?sslmode=verify-full&sslrootcert=" + ca.to_str().unwrap();
    for (node, encrypted) in [
        (verifying().tls_root_certificate(ca), "true"),
        (Postgres::new(url).unwrap(), "true"),
        (node(&server).tls_mode(PgSslMode::Disable), "false"),
    ] {
        let cluster = build([node], options());
        assert_eq!(select(&cluster, USES_TLS).await.unwrap(), encrypted);
    }

    assert_misconfigured(verifying(), "invalid peer certificate").await;
    let unreadable = verifying().tls_root_certificate(server.folder().join("absent.pem"));
    assert_misconfigured(unreadable, "cannot read a certificate").await;
}

#[tokio::test]
#[ignore = "needs Postgres"]
async fn required_tls_never_falls_back_to_plain_text() {
    let server = PostgresServer::start().await;
    let node = node(&server).tls_mode(PgSslMode::Require);
    assert_misconfigured(node, "does not support TLS").await;
}

#[tokio::test]
#[ignore = "needs Postgres"]
async fn the_hook_runs_on_each_new_connection() {
    let server = PostgresServer::start().await;
    let node = node(&server)
        .after_connect(|db| Box::pin(async { db.execute("set app.tenant = 'x'").await.map(drop) }))
        .probe_statement("show app.tenant");
    let cluster = probed([node]).await;
    for _ in 0..2 {
        assert_eq!(select(&cluster, "show app.tenant").await.unwrap(), "x");
        server.restart().await;
    }
    assert_never_blamed(&cluster, "a");
}

#[tokio::test]
#[ignore = "needs Postgres"]
async fn a_hook_that_fails_needs_a_person() {
    let server = PostgresServer::start().await;
    let node = node(&server)
        .after_connect(|db| Box::pin(async { db.execute("set role nobody").await.map(drop) }));
    assert_misconfigured(node, r#"after_connect failed: role "nobody""#).await;
}

#[test]
fn a_password_that_strays_into_a_name_is_not_shown() {
    for url in [
        "postgres://app@127.0.0.1/orders&password=s3cret",
        "postgres://app@localhost&password=s3cret",
        "postgres://app&password=s3cret@127.0.0.1",
    ] {
        let node = Postgres::new(url).unwrap();
        let shown = format!("{node:?} {:?}", shardis::Backend::address(&node));
        assert!(!shown.contains("s3cret"), "{shown}");
    }
}

#[tokio::test]
#[ignore = "needs Postgres"]
async fn a_password_that_strays_into_a_name_is_not_quoted_from_the_server() {
    let server = PostgresServer::start().await;
    let node = Postgres::new(server.url() + "&password=" + PostgresServer::PASSWORD).unwrap();
    assert_misconfigured(node, "postgres&password=***").await;
}
