//! The topology file.

use std::time::Duration;

use serde::Deserialize;
use shardis::{
    ErrorKind, HealthOptions, Placement, Routing,
    config::{ClusterConfig, Store, TopologyFile},
    postgres::Postgres,
    sqlite::{Sqlite, sqlx},
};

use crate::rig::{gaps, ms};

const GOLDEN: &str = include_str!("golden/topology-v1.toml");

fn load(bytes: impl AsRef<[u8]>) -> Result<TopologyFile, String> {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("shards.toml");
    std::fs::write(&path, bytes).unwrap();
    TopologyFile::load(path).map_err(|error| error.to_string())
}

fn owners(placement: &Placement) -> String {
    (0..9)
        .map(|key| placement.owner(&key).unwrap().as_str())
        .collect()
}

fn assert_is_golden(file: &TopologyFile) {
    let by = |routing| owners(&Placement::new(routing, ["a", "b"]).unwrap());
    let slots = Routing::redis_slots([("a", 0..=8000), ("b", 8001..=16382), ("a", 16383..=16383)]);
    let expected = [
        ("cache", Store::Redis, by(slots)),
        ("events", Store::Mongo, by(Routing::jump())),
        ("ledger", Store::Postgres, by(Routing::postgres_hash())),
        ("local", Store::Sqlite, "ababababa".into()),
        ("orders", Store::Postgres, by(Routing::rendezvous())),
        ("tenants", Store::Postgres, "aabbbbaba".into()),
    ];
    let read = file
        .clusters()
        .map(|(name, c)| (name, c.store(), owners(c.placement())));
    assert_eq!(read.collect::<Vec<_>>(), expected);
    let options = HealthOptions::high_availability()
        .probe_interval(ms(7000))
        .probe_timeout(ms(1500))
        .unhealthy_threshold(4)
        .healthy_threshold(5)
        .cooldown(ms(5000))
        .max_cooldown(ms(60_000))
        .lag_limit(ms(10_000))
        .error_rate_threshold(50)
        .error_rate_window(40)
        .timeouts_eject(true);
    assert_eq!(file.cluster("orders").unwrap().health_options(), options);
}

#[test]
fn the_golden_file_reads_as_it_always_has_and_shows_no_password() {
    let file = load(GOLDEN).unwrap();
    assert_is_golden(&file);
    assert!(!format!("{file:?}").contains("hunter2"));
}

#[test]
fn a_file_as_people_save_it_reads_as_the_clean_one() {
    let marked = format!("\u{feff}{}", GOLDEN.replace('\n', "\r\n"));
    let utf16 =
        |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
    let loose = GOLDEN
        .replace("75%", "75 %")
        .replace("high-availability", "High_Availability")
        .replace("postgres-hash", "PostgresHash")
        .replace("200ms", "200 MS")
        .replace("= 64", "= '64'");
    let forms: [Vec<u8>; 5] = [
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(GOLDEN, u16::to_le_bytes),
        marked.clone().into(),
        loose.into(),
    ];
    for bytes in forms {
        assert_is_golden(&load(bytes).unwrap());
    }
    let file = load(
        "[clusters.x]\navailability = 'Best_Effort'\nshards = [{ id = 1, url = 'redis://r' }]",
    );
    assert_eq!(
        file.unwrap().cluster("x").unwrap().placement().shards(),
        ["1"]
    );
}

#[test]
fn a_mistake_is_reported_with_the_file_its_line_and_a_remedy_and_no_secret() {
    let b_url = "postgresql://app@db-b/orders";
    for (right, wrong, remedy) in [
        ("version = 1", "version = 2", "reads version 1"),
        (
            "timeout = \"200ms\"",
            "timeuot = \"200ms\"",
            "expected one of `routing`",
        ),
        ("\"200ms\"", "200", r#"write "200ms" or "200s""#),
        ("\"200ms\"", "\"200\"", "has no unit"),
        ("\"200ms\"", "\"0s\"", "more than zero"),
        (
            "\"rendezvous\"",
            "\"random\"",
            "write one of rendezvous, jump",
        ),
        ("\"75%\"", "3", "the cluster has 2"),
        ("\"75%\"", "\"175%\"", "at most 100%"),
        (
            "unhealthy_threshold = 4",
            "unhealthy_threshold = 0",
            "more than zero",
        ),
        ("pool_size = 20", "pool_size = 0", "pool_size"),
        (
            "pool_size = 20",
            "busy_timeout = '1s'",
            "Postgres has no option",
        ),
        ("id = \"b\"\n", "id = \"a\"\n", "its own name"),
        (
            b_url,
            "postgres://app:${SHARDIS_UNSET}@db-b/x",
            "SHARDIS_UNSET is not set; set it",
        ),
        (b_url, "postgres://app:${hunter2@db-b/x", "write %24"),
        (b_url, "redis://:hunter2@db-b", "a cluster of its own"),
        (b_url, "app:hunter2@db-b", "must start with postgres://"),
        (b_url, "postgres://app:hunter2@db-b:port/x", "invalid port"),
        ("@db-a2/orders\"]", "@db-a2/orders]", "not valid TOML"),
        ("replicas = [", "password = [", "unknown field `password`"),
        (
            "replicas = [\"postgres://app:hunter2@db-a2/orders\"]",
            "ranges = 'a hunter2'",
            "invalid type",
        ),
        (
            "replicas = [",
            "pinned = [",
            r#"needs routing = "directory""#,
        ),
        ("\"8001-16382\"", "\"8001..16382\"", r#"such as "0-5460""#),
    ] {
        let line = 1 + GOLDEN[..GOLDEN.find(right).unwrap()].matches('\n').count();
        let message = load(GOLDEN.replacen(right, wrong, 1)).unwrap_err();
        assert!(
            message.contains(&format!("shards.toml: line {line}: ")),
            "{line}: {message}"
        );
        assert!(
            message.contains(remedy) && !message.contains("hunter2"),
            "{message}"
        );
    }
}

#[test]
fn what_is_no_topology_file_says_why() {
    let ambiguous = GOLDEN
        .replace("key_type = \"int\"", "")
        .replace("[7]", "['7']");
    for (bytes, why) in [
        (&b""[..], "no clusters"),
        (b"[clusters.x]", "line 1: there are no shards"),
        (b"\n# caf\xe9", "line 2 is neither UTF-8 nor UTF-16"),
        (b"\xff\xfe#\0\n", "damaged UTF-16"),
        (&vec![b'#'; (16 << 20) + 1], "over 16 MiB"),
        (ambiguous.as_bytes(), "set the cluster's key_type"),
    ] {
        let message = load(bytes).unwrap_err();
        assert!(
            message.contains("shards.toml: ") && message.contains(why),
            "{message}"
        );
    }
}

#[test]
fn damaged_files_are_errors_or_files_and_never_panics() {
    let mut rng = fastrand::Rng::with_seed(5);
    let pieces = [
        "\"",
        "${",
        "}",
        "[",
        "é",
        "\n",
        "-",
        "99999999999999999999",
        "0",
        "",
        "\0",
        ".",
    ];
    let mut refused = 0;
    for _ in 0..1000 {
        let mut text = GOLDEN.to_owned();
        let at = rng.usize(..text.len() - 4);
        text.replace_range(at..at + rng.usize(..4), pieces[rng.usize(..pieces.len())]);
        refused += usize::from(text.parse::<TopologyFile>().is_err());
    }
    assert!((300..1000).contains(&refused), "{refused}");
}

#[test]
fn a_cluster_deserializes_inside_other_settings_in_any_format() {
    #[derive(Debug, Deserialize)]
    struct Settings {
        port: u16,
        orders: ClusterConfig,
    }
    let toml = "port = 80\n[orders]\nshards = [{ id = 'a', url = 'redis://r' }]";
    let json = r#"{"port": 80, "orders": {"shards": [{"id": "a", "url": "redis://r"}]}}"#;
    for settings in [
        toml::from_str::<Settings>(toml).unwrap(),
        serde_json::from_str(json).unwrap(),
    ] {
        assert_eq!((settings.port, settings.orders.store()), (80, Store::Redis));
    }
    let error = serde_json::from_str::<Settings>(&json.replace("redis", "ftp")).unwrap_err();
    assert!(
        error.to_string().starts_with("shards[0].url: a URL must"),
        "{error}"
    );
}

#[tokio::test]
async fn a_cluster_from_a_file_runs_with_the_files_options() {
    let folder = tempfile::tempdir().unwrap();
    let text = format!(
        "[clusters.x]\nrouting = 'modulo'\navailability = 'best-effort'\ntimeout = '1h'\n\
         shards = [{{ id = 'a', url = 'sqlite::memory:', replicas = 'sqlite::memory:' }}, \
         {{ id = 'b', url = 'sqlite://{}/missing.db' }}]",
        folder.path().display()
    );
    let file = load(&text).unwrap();
    let wrong = file.build::<Postgres>("x").unwrap_err().to_string();
    assert!(wrong.contains("has SQLite URLs"), "{wrong}");

    let cluster = file.build::<Sqlite>("x").unwrap();
    let one = |db| sqlx::query_scalar::<_, i64>("select 1").fetch_all(db);
    let answer = cluster.all().ignore_health().rows(one).await.unwrap();
    assert_eq!(
        (answer.value(), gaps(answer.coverage())),
        (&vec![1], vec!["b:failed".into()])
    );
    assert_eq!(cluster.health().shard("a").unwrap().nodes().len(), 2);
    cluster.shutdown(Duration::ZERO).await;

    let hasty = load(text.replace("1h", "1ms"))
        .unwrap()
        .build::<Sqlite>("x")
        .unwrap();
    let endless = hasty
        .key(&0)
        .read(|_| std::future::pending::<sqlx::Result<()>>());
    let error = endless.await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Timeout);
    assert!(error.to_string().ends_with("after 1 ms"), "{error}");
}

#[test]
fn a_misplaced_url_inside_other_settings_shows_no_password() {
    use serde::de::value::{Error, MapDeserializer};

    let cluster = r#"{"shards": ["postgres://app:hunter2 x@db/x"]}"#;
    let file = format!(r#"{{"clusters": {{"x": {cluster}}}}}"#);
    let plain = MapDeserializer::<_, Error>::new([("shards", "hunter2")].into_iter());
    for message in [
        serde_json::from_str::<ClusterConfig>(cluster)
            .unwrap_err()
            .to_string(),
        serde_json::from_str::<TopologyFile>(&file)
            .unwrap_err()
            .to_string(),
        ClusterConfig::deserialize(plain).unwrap_err().to_string(),
    ] {
        assert!(
            message.contains("invalid type: text, expected a") && !message.contains("hunter2"),
            "{message}"
        );
    }
}

/// A cluster of one shard, with `head` from line 2 and the shard's `keys` on the last line.
fn one_shard(head: &str, keys: &str) -> Result<TopologyFile, String> {
    load(format!(
        "[clusters.x]\n{head}\n[[clusters.x.shards]]\nid = 'a'\nurl = 'rediss://r'\n{keys}"
    ))
}

#[test]
fn durations_add_up_and_one_that_overflows_is_an_error() {
    let file = one_shard("health.probe_timeout = '1m 1.5 s500ms'", "").unwrap();
    let options = HealthOptions::responsive().probe_timeout(ms(62_000));
    assert_eq!(file.cluster("x").unwrap().health_options(), options);
    for text in [
        "18446744073709551615s 1000ms",
        "18446744073709551615s 500ms 500ms",
        "9223372036854775807s 9223372036854775808s 0.5s 0.5s",
        "1844674407 3709551615s1000000000ns",
        "1s 5",
        "",
    ] {
        let message = one_shard(&format!("timeout = '{text}'"), "").unwrap_err();
        assert!(message.contains("is no duration"), "{message}");
    }
}

#[test]
fn a_lone_number_is_a_list_and_a_comma_is_no_guess() {
    let directory = "routing = 'directory'";
    let file = one_shard(directory, "pinned = 42").unwrap();
    let pinned: Vec<_> = file.cluster("x").unwrap().placement().pinned().collect();
    assert_eq!(pinned, [&shardis::Key::Int(42)]);
    let rest =
        "slots = 5\n[[clusters.x.shards]]\nid = 'b'\nurl = 'redis://s'\nslots = '0-4,6-16383'";
    one_shard("routing = 'redis-slots'", rest).unwrap();

    let joined = "pinned = ['42,77']";
    let message = one_shard(directory, joined).unwrap_err();
    assert!(message.contains("line 6: \"42,77\" could be"), "{message}");
    one_shard(&format!("{directory}\nkey_type = 'text'"), joined).unwrap();
}

#[test]
fn a_key_type_that_the_routing_would_ignore_is_refused() {
    let message = one_shard("key_type = 'int'", "").unwrap_err();
    assert!(message.contains("line 2: `key_type` needs"), "{message}");
}

#[test]
fn store_options_are_checked_against_every_url() {
    for (keys, line) in [
        ("replicas = ['rediss://s',\n'redis://t']", 7),
        ("[[clusters.x.shards]]\nid = 'b'\nurl = 'redis://t'", 8),
    ] {
        let message = one_shard("store.tls_root_certificate = 'ca.pem'", keys).unwrap_err();
        let expected = format!("line {line}: tls_root_certificate needs");
        assert!(message.contains(&expected), "{message}");
    }
}
