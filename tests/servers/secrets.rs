//! No secret is in any page, log, metric or error, whether it was written rightly or not.

use std::process::Stdio;

use shardis_harness::{MongoServer, PostgresServer, RedisServer, eventually};
use tokio::{
    io::{AsyncBufReadExt, BufReader},
    process::Command,
};

use crate::support::assert_says;

const MARKER: &str = "s3cr3t";
const PAGE_TOKEN: &str = "page-s3cr3t";

fn shardis(arguments: &[&str], url: &str, folder: &tempfile::TempDir) -> Command {
    let file = format!("[clusters.orders]\nshards = [{{ id = 'a', url = '{url}' }}]");
    std::fs::write(folder.path().join("shards.toml"), file).unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_shardis"));
    command
        .args(arguments)
        .arg("shards.toml")
        .current_dir(folder);
    command
        .env("SECRET", MARKER)
        .env("LOGIN", format!("app:{MARKER}"));
    command.env("LONG", format!("{MARKER}{}", "x".repeat(80)));
    command.kill_on_drop(true);
    command
}

#[tokio::test]
#[ignore = "needs Postgres, MongoDB and Redis"]
async fn check_shows_no_secret_wherever_a_url_has_it() {
    let (postgres, mongo, redis) = tokio::join!(
        PostgresServer::start(),
        MongoServer::start(),
        RedisServer::start()
    );
    let folder = tempfile::tempdir().unwrap();
    for (scheme, port, path) in [
        ("postgres", postgres.port(), "postgres"),
        ("mongodb", mongo.port(), "orders"),
        ("redis", redis.port(), "0"),
        ("redis+sentinel", redis.port(), "shard"),
    ] {
        for shape in [
            "app:s3cr3t@HOST/PATH",
            "app:${SECRET}@HOST/PATH",
            "${SECRET}@HOST/PATH",
            "${SECRET}@HOST",
            "${LOGIN}@HOST/PATH",
            "${LONG}:x@HOST/PATH",
            "app:1/s3cr3t@HOST/PATH",
            "app:1?s3cr3t@HOST/PATH",
            "app:1#s3cr3t@HOST/PATH",
            "app@HOST/PATH?password=s3cr3t",
            "app@HOST/PATH&password=s3cr3t",
            "app@HOST/PATH?sslmode=disable?password=s3cr3t",
            "HOST/PATH?sentinel_password=${SECRET}",
            "app@HOST/PATH?password=x&tlsCertificateKeyFilePassword:s3cr3t==",
        ] {
            let rest = shape
                .replace("HOST", &format!("127.0.0.1:{port}"))
                .replace("PATH", path);
            let url = format!("{scheme}://{rest}");
            let output = shardis(&["check", "--json"], &url, &folder)
                .output()
                .await
                .unwrap();
            let printed = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
            assert!(
                (printed.contains("orders") || printed.contains("line 2"))
                    && !printed.contains(MARKER),
                "{url}: {printed}"
            );
        }
    }
}

#[tokio::test]
#[ignore = "needs Postgres"]
async fn pages_need_their_token_and_they_and_the_log_show_no_secret() {
    let (server, folder) = (PostgresServer::start().await, tempfile::tempdir().unwrap());
    let url = format!("postgres://${{LOGIN}}@127.0.0.1:{}", server.port());
    let mut serve = shardis(&["serve", "--hub", "--listen", "0"], &url, &folder);
    serve
        .env("SHARDIS_HUB_TOKEN", "hub-s3cr3t")
        .env("SHARDIS_PAGE_TOKEN", PAGE_TOKEN);
    let mut child = serve
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
    let greeting = lines.next_line().await.unwrap().unwrap();
    let base = greeting.strip_prefix("listening on ").unwrap();

    #[allow(deprecated)]
    let _ = rustls::crypto::ring::default_provider().install_default();
    let client = reqwest::Client::builder().no_proxy().build().unwrap();
    let get = |path: &str| client.get(format!("{base}{path}"));
    let text = async |path| {
        get(path)
            .bearer_auth(PAGE_TOKEN)
            .send()
            .await
            .unwrap()
            .text()
            .await
            .unwrap()
    };
    for path in ["/health", "/fleet/state"] {
        eventually("the refusal shows", async || {
            text(path).await.contains("authentication failed")
        })
        .await;
    }
    for path in [
        "/",
        "/health",
        "/health/",
        "/metrics",
        "/fleet",
        "/fleet/state",
        "/healthz",
        "/readyz",
    ] {
        assert!(!text(path).await.contains(MARKER), "{path}");
        let status =
            async |request: reqwest::RequestBuilder| request.send().await.unwrap().status();
        assert_ne!(
            status(get(path).basic_auth("anyone", Some(PAGE_TOKEN))).await,
            401
        );
        for stranger in [
            get(path),
            get(path).bearer_auth("hub-s3cr3t"),
            get(path).basic_auth(PAGE_TOKEN, Some("")),
        ] {
            assert_eq!(
                status(stranger).await == 401,
                !path.ends_with('z'),
                "{path}"
            );
        }
    }
    let unready = get("/readyz").send().await.unwrap().text().await.unwrap();
    assert!(!unready.contains("orders") && text("/readyz").await.contains("orders"));
    child.start_kill().unwrap();
    let log = String::from_utf8(child.wait_with_output().await.unwrap().stderr).unwrap();
    assert!(
        !log.contains(MARKER) && !log.contains("warning: anyone"),
        "{log}"
    );
}

#[tokio::test]
async fn serve_warns_when_it_listens_beyond_loopback_with_no_token() {
    let folder = tempfile::tempdir().unwrap();
    let mut serve = shardis(
        &["serve", "--listen", "0.0.0.0:0"],
        "sqlite::memory:",
        &folder,
    );
    let mut child = serve
        .stdout(Stdio::null())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let mut lines = BufReader::new(child.stderr.take().unwrap()).lines();
    while let Some(line) = lines.next_line().await.unwrap() {
        if line.contains("warning") {
            return assert_says(line, "SHARDIS_PAGE_TOKEN");
        }
    }
    panic!("it ended with no warning");
}
