//! What `--shard` accepts and refuses, with no server.

use crate::run::{EVERYTHING, assert_shows_in_order, finish, sample};

#[tokio::test]
async fn a_bad_url_is_named_by_position_and_its_password_is_not_shown() {
    let folder = tempfile::tempdir().unwrap();
    let sqlite = format!("sqlite://{}/a.db", folder.path().display());
    let cases: [(&[&str], &str); 5] = [
        (
            &["postgres://app:hunter2@127.0.0.1:port/db"],
            "--shard 1: malformed Postgres URL",
        ),
        (
            &["app:hunter2@127.0.0.1/db"],
            "--shard 1: a URL must start with `postgres://`",
        ),
        (
            &["mysql://app:hunter2@127.0.0.1/db"],
            "--shard 1: a URL must start with `postgres://`",
        ),
        (
            &[&sqlite, "postgres://app:hunter2@127.0.0.1/db"],
            "--shard 2: a SQLite URL starts with",
        ),
        (
            &[&sqlite, &sqlite],
            "--shard 1 and --shard 2 are the same database",
        ),
    ];
    for (urls, message) in cases {
        let output = finish(&mut sample(urls), 1).await;
        assert_shows_in_order(&output, &[message]);
        assert!(!output.contains("hunter2"), "{output}");
    }
}

#[tokio::test]
async fn a_url_without_its_flag_is_not_repeated() {
    let output = finish(
        sample(&[""; 0]).arg("postgres://app:hunter2@127.0.0.1/db"),
        1,
    )
    .await;
    assert_eq!(
        output,
        "error: unexpected argument; put --shard before each URL\n"
    );
}

#[tokio::test]
async fn sqlite_files_can_be_shards() {
    let folder = tempfile::tempdir().unwrap();
    let urls =
        ["a", "b"].map(|name| format!("sqlite://{}/{name}.db?mode=rwc", folder.path().display()));
    let output = finish(sample(&urls).args(["--rounds", "2"]), 0).await;
    assert_shows_in_order(
        &output,
        &[
            "Round 1",
            EVERYTHING,
            "from 2 of 2 shards",
            "Round 2",
            "from every shard",
        ],
    );
    assert!(!output.contains("Round 3"), "{output}");
}
