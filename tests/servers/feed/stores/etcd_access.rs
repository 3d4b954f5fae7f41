//! Reaching etcd: endpoints, logins and TLS.

use std::fs;

use shardis::feed::EtcdStore;
use shardis_harness::{EtcdServer, Port};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpListener,
};

use super::{
    etcd::{store, url},
    *,
};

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
            .tls_root_certificate_pem(read(server.ca_path()))
            .unwrap()
    };
    let open = EtcdServer::builder().tls().start().await;
    assert_says(store(&open).list("f").await.unwrap_err(), "certificate");
    create(&trusting(&open), "f", "k", "v").await;

    let strict = EtcdServer::builder().client_certificates().start().await;
    assert!(trusting(&strict).list("f").await.is_err());
    let (chain, key) = strict.client_certificate_paths();
    let proven = trusting(&strict).tls_client_certificate_pem(read(chain), read(key));
    create(&proven.unwrap(), "f", "k", "v").await;

    let other_key = read(open.client_certificate_paths().1);
    assert!(
        store(&strict)
            .tls_client_certificate_pem(read(chain), other_key)
            .is_err()
    );
    assert_says(
        store(&open).tls_root_certificate_pem("ca.pem").unwrap_err(),
        "PEM",
    );
    let plain = EtcdStore::new([open.url().replace("https", "http")]).unwrap();
    assert_says(
        plain
            .tls_root_certificate_pem(read(open.ca_path()))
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
