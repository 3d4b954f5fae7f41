//! `init`, and what a label keeps a node from.

use shardis::{
    Cluster, HealthReason, ReadPreference,
    postgres::{Postgres, init},
};
use shardis_harness::{PgBouncer, PostgresServer};
use sqlx::PgPool;

use super::{COUNT, builder, insert, labelled, node, server};
use crate::support::*;

async fn assert_serves_nothing(cluster: &Cluster<Postgres>, shard: &str) {
    let query = || cluster.shards([shard]).ignore_health();
    let add = |db| sqlx::query("insert into t values (1)").execute(db);
    assert_says(
        query().write(add).await.unwrap_err(),
        "is labelled as shard",
    );
    let count = |db| sqlx::query(COUNT).execute(db);
    assert_says(
        query().read(count).await.unwrap_err(),
        "is labelled as shard",
    );
    let report = eject(cluster, shard).await;
    assert_eq!(report.reason(), HealthReason::Misconfigured);
    assert_says(report.description(), "is labelled as shard");
}

#[tokio::test]
#[ignore = "needs Postgres and PgBouncer"]
async fn urls_that_were_swapped_or_doubled_serve_nothing_and_are_not_relabelled() {
    let server = server().await;
    server.sql("create schema a; create schema b").await;
    let pooler = PgBouncer::start(&server, "transaction", &[]).await;
    let url = |base: &str, schema| format!("{base}?options=-csearch_path%3D{schema},public");
    let at = |base: &str, schemas: [&'static str; 2]| {
        build(schemas.map(|it| node(url(base, it))), options())
    };
    assert_says(
        init(&at(&server.url(), ["b", "b"])).await.unwrap_err(),
        "same place",
    );
    assert_says(
        init(&at(&server.url(), ["a", "c"])).await.unwrap_err(),
        "schema c does not exist",
    );
    for base in [pooler.url(), server.url()] {
        init(&at(&base, ["a", "b"])).await.unwrap();
        let swapped = at(&base, ["b", "a"]);
        assert_serves_nothing(&swapped, "a").await;
        assert_says(init(&swapped).await.unwrap_err(), "is labelled as shard");
        assert_serves_nothing(&at(&base, ["a", "a"]), "b").await;
    }
    let pool = PgPool::connect_lazy(&url(&server.url(), "b")).unwrap();
    assert_serves_nothing(&build([Postgres::from_pool(pool)], options()), "a").await;
    assert_eq!(server.sql(COUNT).await, "0");
}

#[tokio::test]
#[ignore = "needs Postgres"]
async fn another_shards_replica_serves_no_read() {
    let (a, b) = tokio::join!(server(), server());
    init(&build([node(a.url()), node(b.url())], options()))
        .await
        .unwrap();
    b.sql("insert into t values (1)").await;
    let of_b = PostgresServer::builder().standby_of(&b).start().await;
    let cluster = builder(&[a.url(), of_b.url()]).read_preference(ReadPreference::PreferReplica);
    let cluster = cluster.build().unwrap();
    for _ in 0..5 {
        let count = |db| sqlx::query_scalar::<_, i64>(COUNT).fetch_one(db);
        assert_eq!(cluster.key(&1).read(count).await.unwrap(), 0);
        cluster.probe_now().await;
    }
    let health = cluster.health();
    assert_eq!(
        health.shards()[0].nodes()[1].reason(),
        HealthReason::Misconfigured
    );
}

#[tokio::test]
#[ignore = "needs Postgres"]
async fn a_role_is_told_what_it_lacks() {
    let server = server().await;
    server
        .sql("create role app; grant all on t to app; revoke create on schema public from public")
        .await;
    let as_app = builder(&[server.url() + "?options=-crole%3Dapp"])
        .build()
        .unwrap();
    assert_says(
        init(&as_app).await.unwrap_err(),
        "CREATE privilege on the schema public",
    );
    labelled(builder(&[server.url()])).await;
    assert_says(
        init(&as_app).await.unwrap_err(),
        "privilege on public.shardis_commits",
    );
    assert_says(report(&as_app, "a").note().unwrap(), "no commit is settled");
    as_app
        .key(&1)
        .transaction(|tx| insert(tx, 1))
        .await
        .unwrap();

    server
        .sql("grant select, insert, update, delete on shardis_commits to app")
        .await;
    assert_says(init(&as_app).await.unwrap_err(), "public.shardis_timelines");
    server.sql("grant insert on shardis_timelines to app").await;
    init(&as_app).await.unwrap();
}

#[tokio::test]
#[ignore = "needs Postgres"]
async fn the_first_version_of_the_tables_is_still_used() {
    let server = server().await;
    server.sql(include_str!("golden/tables-v1.sql")).await;
    let proxy = server.proxy().await;
    let cluster = labelled(builder(&[server.url_via(&proxy)])).await;
    proxy.cut_reply_to("COMMIT", 0);
    cluster
        .key(&1)
        .transaction(|tx| insert(tx, 1))
        .await
        .unwrap();
    assert_eq!(server.sql(COUNT).await, "1");
    assert_serves_nothing(
        &build([node(server.url()), node(server.url())], options()),
        "b",
    )
    .await;
}

#[tokio::test]
#[ignore = "needs Postgres"]
async fn the_command_labels_and_check_says_which_kind_of_replication_there_is() {
    let (server, folder) = (server().await, tempfile::tempdir().unwrap());
    let shardis = async |command, id: &str| {
        let file = folder.path().join("shards.toml");
        let shard = format!("{{ id = '{id}', url = '{}' }}", server.url());
        let text = format!("[clusters.orders]\nfailover_window = '20s'\nshards = [{shard}]");
        std::fs::write(&file, text).unwrap();
        let mut shardis = tokio::process::Command::new(env!("CARGO_BIN_EXE_shardis"));
        let output = shardis.arg(command).arg(file).output().await.unwrap();
        (
            output.status.code().unwrap(),
            String::from_utf8(output.stdout).unwrap(),
        )
    };
    assert_eq!(shardis("init", "a").await.0, 0);
    for command in ["init", "check"] {
        let (code, printed) = shardis(command, "b").await;
        assert!(
            code == 1 && printed.contains(r#"labelled as shard "a""#),
            "{printed}"
        );
    }
    let _standby = PostgresServer::builder().standby_of(&server).start().await;
    assert_says(
        shardis("check", "a").await.1,
        "can lose acknowledged commits: a",
    );
    super::make_synchronous(&server).await;
    assert_says(shardis("check", "a").await.1, "  synchronous: a");
}
