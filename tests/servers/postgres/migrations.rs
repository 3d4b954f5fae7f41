//! Migrations of shards that share a database.

use shardis::postgres::Postgres;
use shardis_harness::{PgBouncer, PostgresServer};
use sqlx::migrate::Migrator;

use super::{in_schema, select};
use crate::support::*;

async fn migrator(files: &[&str]) -> Migrator {
    let folder = tempfile::tempdir().unwrap();
    for (version, sql) in (1..).zip(files) {
        std::fs::write(folder.path().join(format!("{version}_step.sql")), sql).unwrap();
    }
    Migrator::new(folder.path()).await.unwrap()
}

#[tokio::test]
#[ignore = "needs Postgres and PgBouncer"]
async fn schemas_of_one_database_build_indexes_concurrently_but_not_behind_a_transaction_pooler() {
    let server = PostgresServer::start().await;
    let pooler = PgBouncer::start(&server, "transaction", &[]).await;
    let names = ["a", "b", "c", "d"];
    server
        .sql(&names.map(|it| format!("create schema {it};")).concat())
        .await;
    let migrator = migrator(&[
        "create table t as select generate_series(1, 20000) n; set statement_timeout = 54321",
        "-- no-transaction\ncreate index concurrently on t (n)",
    ]);
    let migrator = migrator.await;
    let at = |url: String| probed(names.map(|it| Postgres::new(in_schema(&url, it)).unwrap()));

    let pooled = at(pooler.url()).await;
    let refused = pooled.all().write(|db| db.migrate(&migrator)).await;
    assert_says(refused.unwrap_err(), "migration 2 cannot run");

    let cluster = at(server.url()).await;
    cluster
        .all()
        .write(|db| db.migrate(&migrator))
        .await
        .unwrap();
    let valid = "select count(*) from pg_index where indisvalid and indexrelid::regclass::text like '%t_n_idx'";
    assert_eq!(server.sql(valid).await, "4");
    assert_eq!(
        select(&cluster, "show statement_timeout").await.unwrap(),
        "0"
    );
    pooled
        .all()
        .write(|db| db.migrate(&migrator))
        .await
        .unwrap();
}
