//! The sort keys for NULLs, against each server's own order.

use std::cmp::Reverse;

use shardis::{NullsFirst, NullsLast, postgres::Postgres, sqlite::Sqlite};
use shardis_harness::PostgresServer;

use crate::support::probed;

/// Merges two shards that each hold NULL, 5 and 900.
macro_rules! check {
    ($cluster:ident, $order:literal, $key:expr, $expected:expr) => {{
        let sql = concat!(
            "select x from (select 5 as x union all select null union all select 900) t order by x ",
            $order
        );
        let merged = $cluster.all().stream_sorted_by(
            |a: &Option<i32>, b| $key(*a).cmp(&$key(*b)),
            |db| sqlx::query_scalar(sql).fetch(db),
        );
        let twice: Vec<_> = $expected.into_iter().flat_map(|x| [x, x]).collect();
        assert_eq!(merged.into_answer().await.unwrap().value(), &twice, $order);
    }};
}

const LOW: Option<i32> = Some(5);
const HIGH: Option<i32> = Some(900);

fn desc_nulls_first(x: Option<i32>) -> impl Ord {
    Reverse(NullsLast(x))
}

fn desc_nulls_last(x: Option<i32>) -> impl Ord {
    Reverse(NullsFirst(x))
}

#[tokio::test]
#[ignore = "needs Postgres"]
async fn nulls_last_is_the_order_of_postgres() {
    let server = PostgresServer::start().await;
    let cluster = probed([(); 2].map(|()| Postgres::new(server.url()).unwrap())).await;
    check!(cluster, "asc", NullsLast, [LOW, HIGH, None]);
    check!(cluster, "desc", desc_nulls_first, [None, HIGH, LOW]);
    check!(cluster, "asc nulls first", NullsFirst, [None, LOW, HIGH]);
    check!(
        cluster,
        "desc nulls last",
        desc_nulls_last,
        [HIGH, LOW, None]
    );
}

#[tokio::test]
async fn nulls_first_is_the_order_of_sqlite() {
    let folder = tempfile::tempdir().unwrap();
    let node = |name| Sqlite::from_path(folder.path().join(name)).unwrap();
    let cluster = probed(["a.db", "b.db"].map(|name| node(name).create_if_missing(true))).await;
    check!(cluster, "asc", NullsFirst, [None, LOW, HIGH]);
    check!(cluster, "desc", desc_nulls_last, [HIGH, LOW, None]);
    check!(cluster, "asc nulls last", NullsLast, [LOW, HIGH, None]);
    check!(
        cluster,
        "desc nulls first",
        desc_nulls_first,
        [None, HIGH, LOW]
    );
}
