//! Streams and many keys on Postgres: what they cost the servers, and orders that disagree.

use futures::{StreamExt, TryStreamExt, future::join_all};
use shardis::{Availability, postgres::Postgres};
use shardis_harness::{PostgresServer, eventually};

use crate::{shapes::Order, support::*};

fn node(url: String) -> Postgres {
    Postgres::new(url).unwrap().connect_timeout(NEVER)
}

#[tokio::test]
#[ignore = "needs Postgres"]
async fn a_stream_dropped_midway_stops_on_every_server() {
    const ENDLESS: &str = "select generate_series(1, 1e18::int8)";
    let servers = join_all((0..2).map(|_| PostgresServer::start())).await;
    let cluster = probed(servers.iter().map(|server| node(server.url()))).await;
    let running = "select count(*) from pg_stat_activity where query like 'select generate%'";

    let query = cluster.all();
    let mut rows = query.stream_sorted_by(i64::cmp, |db| sqlx::query_scalar(ENDLESS).fetch(db));
    let first: Vec<_> = rows.by_ref().take(4).try_collect().await.unwrap();
    assert_eq!(first, [1, 1, 2, 2]);
    for server in &servers {
        assert_eq!(server.sql(running).await, "1");
    }
    drop(rows);
    for (server, shard) in servers.iter().zip(["a", "b"]) {
        eventually("it has stopped", async || server.sql(running).await == "0").await;
        assert_never_blamed(&cluster, shard);
    }
}

#[tokio::test]
#[ignore = "needs Postgres"]
async fn a_top_20_of_shards_that_each_return_20_rows_costs_no_reconnect() {
    let server = PostgresServer::start().await;
    let proxy = server.proxy().await;
    let cluster = probed((0..4).map(|_| node(server.url_via(&proxy)).pool_size(1))).await;
    let top = async || {
        let sql = "select generate_series(20, 1, -1)";
        let top = cluster.all().limit(20).stream_sorted_by(
            |a: &i32, b: &i32| b.cmp(a),
            |db| sqlx::query_scalar(sql).fetch(db),
        );
        let (rows, coverage) = top.into_answer().await.unwrap().into_parts();
        assert_eq!(rows, [20, 19, 18, 17, 16].map(|n| [n; 4]).concat());
        assert!(coverage.is_complete(), "{coverage}");
    };
    top().await;

    let connections = proxy.connections();
    for _ in 0..200 {
        top().await;
    }
    assert_eq!(proxy.connections(), connections);
}

#[tokio::test]
#[ignore = "needs Postgres"]
async fn a_shard_with_another_collation_is_out_of_order() {
    let servers = join_all((0..2).map(|_| PostgresServer::start())).await;
    for (server, collation) in servers.iter().zip(["C", "und-x-icu"]) {
        let fill = format!(
            r#"create table fruit (name text collate "{collation}");
               insert into fruit values ('apple'), ('Banana'), ('cherry')"#
        );
        server.sql(&fill).await;
    }
    let cluster = probed(servers.iter().map(|server| node(server.url()))).await;
    let merge = async |sql: &'static str| {
        let query = cluster.all().availability(Availability::best_effort());
        let rows = query.stream_sorted_by(String::cmp, |db| sqlx::query_scalar(sql).fetch(db));
        rows.into_answer().await
    };

    let error = merge("select * from fruit order by name")
        .await
        .unwrap_err();
    assert_kind!(error, OutOfOrder);
    assert_eq!(error.shard().unwrap().as_str(), "b");
    assert_never_blamed(&cluster, "b");

    let by_bytes = merge(r#"select * from fruit order by name collate "C""#).await;
    let expected = ["Banana", "apple", "cherry"].map(|name| [name; 2]).concat();
    assert_eq!(by_bytes.unwrap().value(), &expected);
}

#[tokio::test]
#[ignore = "needs Postgres"]
async fn many_keys_bind_as_an_array_in_a_spawned_task() {
    let server = PostgresServer::start().await;
    let fill = "create table orders as select generate_series(0, 9)::int8 id, 'gift' note";
    server.sql(fill).await;
    let cluster = probed([node(server.url()), node(server.url())]).await;
    let task = tokio::spawn(async move {
        let note = String::from("gift");
        let found = cluster.keys(5..15).rows(|db, ids: Vec<i64>| {
            sqlx::query_as::<_, Order>("select * from orders where id = any($1) and note = $2")
                .bind(ids)
                .bind(&note)
                .fetch_all(db)
        });
        found.await
    });
    assert_eq!(task.await.unwrap().unwrap().value().len(), 5);
}
