//! A database's own types, which sqlx looks up and remembers.

use shardis::postgres::{Lease, Postgres};
use shardis_harness::{PgBouncer, PostgresServer};
use sqlx::{Column, Row, TypeInfo};

use super::{in_schema, node};
use crate::support::*;

#[tokio::test]
#[ignore = "needs Postgres and PgBouncer"]
async fn each_schemas_types_work_at_first_use_behind_a_transaction_pooler() {
    let server = PostgresServer::start().await;
    let pooler = PgBouncer::start(&server, "transaction", &[]).await;
    for schema in ["a", "b"] {
        let sql = format!(
            "create schema {schema}; set search_path = {schema}; create type mood as enum ('ok'); \
             create type span as range (subtype = float8); \
             create table m (one mood, many mood[], words tsvector, span span)"
        );
        server.sql(&sql).await;
    }
    for by_value in [true, false] {
        let node = |schema| Postgres::new(in_schema(&pooler.url(), schema)).unwrap();
        let nodes = ["a", "b"].map(|it| node(it).server_connections(2).connect_timeout(NEVER));
        let cluster = probed(nodes).await;
        for shard in ["a", "b", "a"] {
            let write = cluster.shards([shard]).write(|mut db: Lease| async move {
                let insert = sqlx::query("insert into m values ('ok') returning *");
                let row = match by_value {
                    true => insert.fetch_one(db).await?,
                    false => insert.fetch_one(&mut *db).await?,
                };
                assert_eq!(row.column(0).type_info().name(), "mood");
                Ok(())
            });
            write.await.unwrap();
        }
    }
}

#[tokio::test]
#[ignore = "needs Postgres"]
async fn a_row_type_that_was_changed_elsewhere_is_learned_anew() {
    let server = PostgresServer::start().await;
    server.sql("create table t as select 1 as a").await;
    let cluster = probed([node(&server).pool_size(1)]).await;
    let row = |db: Lease| sqlx::query("select t from t").fetch_one(db);
    cluster.key(&1).read(row).await.unwrap();
    server.sql("alter table t alter a type bigint").await;
    let value = |db| async move { row(db).await?.try_get_unchecked::<(i64,), _>(0) };
    assert_eq!(cluster.key(&1).read(value).await.unwrap(), (1,));
}
