//! `shardis migrate`, and what `shardis check` says of versions and poolers.

use std::{fs, path::Path};

use shardis_harness::{PgBouncer, PostgresServer};

use crate::support::assert_says;

/// Runs the command in a folder that has `shards.toml`, and migrations beside it.
async fn shardis(folder: &Path, line: &str) -> (i32, String) {
    let mut command = tokio::process::Command::new(env!("CARGO_BIN_EXE_shardis"));
    let output = command.current_dir(folder).args(line.split(' ')).output();
    let output = output.await.unwrap();
    let printed = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    (output.status.code().unwrap(), printed)
}

async fn migrate(folder: &Path, flags: &str, code: i32) -> String {
    let line = format!("migrate shards.toml --source . {flags}");
    let (exit, printed) = shardis(folder, line.trim()).await;
    assert_eq!(exit, code, "{printed}");
    printed
}

fn project(url: impl Fn(&str) -> String) -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    let shards = ["a", "b", "c"].map(|id| format!("{{ id = '{id}', url = '{}' }}", url(id)));
    let file = format!(
        "[clusters.orders]\nhealth.probe_timeout = '60s'\nstore.degraded_after = '60s'\nshards = [{}]",
        shards.join(", ")
    );
    for (name, text) in [
        ("shards.toml", &*file),
        ("1_orders.sql", "create table orders (id bigint)"),
        (
            "2_unique_ids.sql",
            "create unique index by_id on orders (id)",
        ),
    ] {
        fs::write(folder.path().join(name), text).unwrap();
    }
    folder
}

#[tokio::test]
async fn migrate_shows_versions_tries_one_shard_and_goes_on_from_there() {
    let project = project(|id| format!("sqlite://{id}.db?mode=rwc"));
    let folder = project.path();
    assert_says(
        migrate(folder, "--status", 1).await,
        "database file is missing",
    );
    assert!(!folder.join("a.db").exists());

    assert_says(
        migrate(folder, "--shard b", 0).await,
        "[2/2] b: 2 unique ids: applied",
    );
    let status = migrate(folder, "--status", 0).await;
    assert_says(&status, "a      none     1 to 2 (2)\nb      2        -\n");
    let (code, checked) = shardis(folder, "check shards.toml").await;
    assert_says(checked, "versions differ\n  2: b\n  none: a, c\n");
    assert_eq!(code, 0);
    assert_says(
        shardis(folder, "check shards.toml --json").await.1,
        "versions_differ",
    );

    assert_says(
        migrate(folder, "--first c", 0).await,
        "[2/4] c: 2 unique ids",
    );
    assert_says(migrate(folder, "", 0).await, "Migrations due: 0.");
    assert!(
        !shardis(folder, "check shards.toml")
            .await
            .1
            .contains("differ")
    );
}

#[tokio::test]
async fn migrate_changes_nothing_when_its_input_is_wrong() {
    let project = project(|id| format!("sqlite://{id}.db?mode=rwc"));
    let folder = project.path();
    assert_says(migrate(folder, "--first z", 2).await, "no shard \"z\"");
    let (code, printed) = shardis(folder, "migrate shards.toml --source absent").await;
    assert!(code == 2 && printed.contains("absent"), "{printed}");

    migrate(folder, "--shard a", 0).await;
    fs::write(
        folder.join("1_orders.sql"),
        "create table other (id bigint)",
    )
    .unwrap();
    let printed = migrate(folder, "", 1).await;
    assert_says(&printed, "migration 1 has been edited");
    assert_says(&printed, "Nothing was changed");

    fs::write(folder.join("2_again.sql"), "select 1").unwrap();
    assert_says(
        migrate(folder, "", 2).await,
        "two migrations with the version 2",
    );
}

#[tokio::test]
#[ignore = "needs Postgres and PgBouncer"]
async fn a_failure_on_the_first_shard_spares_the_others_and_says_what_to_do() {
    let server = PostgresServer::start().await;
    server
        .sql("create schema a; create schema b; create schema c")
        .await;
    let pooler = PgBouncer::start(&server, "transaction", &[]).await;
    let project = project(|id| format!("{}?options=-csearch_path%3D{id}", pooler.url()));
    let folder = project.path();
    migrate(folder, "", 0).await;

    server.sql("insert into b.orders values (-1)").await;
    fs::write(
        folder.join("3_positive.sql"),
        "alter table orders add check (id > 0)",
    )
    .unwrap();
    let printed = migrate(folder, "--first b", 1).await;
    assert_says(&printed, "Migration 3 failed on shard b");
    assert_says(&printed, "It was rolled back.");
    assert_says(migrate(folder, "--status", 0).await, "Migrations due: 3.");

    server.sql("delete from b.orders").await;
    assert_says(migrate(folder, "", 0).await, "[3/3]");
    let (code, checked) = shardis(folder, "check shards.toml").await;
    assert_says(checked, "behind a pooler in transaction mode");
    assert_eq!(code, 0);
}

#[tokio::test]
#[ignore = "needs Postgres"]
async fn each_schema_is_migrated_by_itself_whatever_follows_it_in_the_path() {
    let server = PostgresServer::start().await;
    let path = |id: &str| {
        if id == "a" {
            "public".into()
        } else {
            format!("{id},public")
        }
    };
    let project = project(|id| format!("{}?options=-csearch_path%3D{}", server.url(), path(id)));
    let folder = project.path();
    migrate(folder, "--shard a", 0).await;
    assert_says(migrate(folder, "", 1).await, "the schema b does not exist");

    server.sql("create schema b; create schema c").await;
    assert_says(migrate(folder, "", 0).await, "[4/4]");
    assert_eq!(
        server.sql("select count(*) from b.orders, c.orders").await,
        "0"
    );

    let halves = "begin; create table half (); commit; begin; select 1 / 0; commit;";
    fs::write(folder.join("3_halves.sql"), halves).unwrap();
    assert_says(migrate(folder, "", 1).await, "may have stayed");
}
