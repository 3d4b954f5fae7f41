//! `shardis check` on real servers.

use std::fmt::Write;

use serde_json::Value;
use shardis_harness::{MongoServer, PostgresServer, RedisServer};

use crate::support::assert_says;

const ODD_PASSWORD: &str = "p@ss/w%rd:#?& é";

async fn check(text: &str, flags: &[&str]) -> (Option<i32>, String) {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, text).unwrap();
    let mut command = tokio::process::Command::new(env!("CARGO_BIN_EXE_shardis"));
    command.arg("check").arg(file.path()).args(flags);
    let output = command
        .env("ODD_PASSWORD", ODD_PASSWORD)
        .output()
        .await
        .unwrap();
    let printed = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    assert!(
        !printed.contains("p@ss") && !printed.contains("p%40ss"),
        "{printed}"
    );
    (output.status.code(), printed)
}

#[tokio::test]
#[ignore = "needs Postgres, MongoDB and Redis; run tests/run.sh"]
async fn check_probes_every_store_with_a_password_from_the_environment() {
    let redis = RedisServer::builder().password(ODD_PASSWORD).start();
    let (postgres, mongo, redis) =
        tokio::join!(PostgresServer::start(), MongoServer::start(), redis);
    postgres
        .sql(&format!("create role app login password '{ODD_PASSWORD}'"))
        .await;
    let (sql_port, redis_port) = (postgres.port(), redis.port());
    let mut text = String::new();
    for (name, url) in [
        (
            "cache",
            format!("redis://:${{ODD_PASSWORD}}@127.0.0.1:{redis_port}"),
        ),
        ("events", mongo.url()),
        (
            "orders",
            format!("postgres://app:${{ODD_PASSWORD}}@127.0.0.1:{sql_port}/postgres"),
        ),
    ] {
        let patient = "health.probe_timeout = '60s'\nstore = { connect_timeout = '60s', degraded_after = '60s' }";
        writeln!(
            text,
            "[clusters.{name}]\n{patient}\nshards = [{{ id = 'a', url = '{url}' }}]"
        )
        .unwrap();
    }

    let (code, table) = check(&text, &[]).await;
    assert_eq!(code, Some(0), "{table}");
    assert_eq!(table.matches("healthy  primary").count(), 3, "{table}");

    postgres.kill();
    let (code, json) = check(&text, &["--json"]).await;
    let report: Value = serde_json::from_str(&json).unwrap();
    assert_eq!((code, &report["healthy"]), (Some(1), &Value::Bool(false)));
    let node = |cluster: usize| &report["clusters"][cluster]["shards"][0]["nodes"][0];
    assert_eq!(
        [&node(0)["status"], &node(2)["status"]],
        ["healthy", "unhealthy"]
    );
    assert_says(&node(2)["description"], "connection refused");
}
