//! Which nodes a swapped topology keeps, and what becomes of the others.

use shardis::{
    Backend, Cluster, NodeId, PeriodicPolicy, ProbeOutcome, ReadPreference,
    mongo::Mongo,
    postgres::Postgres,
    redis::{Redis, redis::Client},
    sqlite::Sqlite,
};
use shardis_harness::{PostgresServer, eventually};
use sqlx::PgPool;
use tokio::sync::Barrier;

use crate::support::*;

/// Each node is the same as its own twin, and as no other.
#[track_caller]
fn assert_distinct<B: Backend, const N: usize>(nodes: impl Fn() -> [B; N]) {
    for (i, one) in nodes().iter().enumerate() {
        for (j, other) in nodes().iter().enumerate() {
            assert_eq!(one.is_same(other), i == j, "nodes {i} and {j}");
        }
    }
}

#[tokio::test]
async fn postgres_nodes_are_the_same_only_with_the_same_login_and_options() {
    const URL: &str = "postgres://app:one@127.0.0.1/orders";
    let pools = [(); 2].map(|()| PgPool::connect_lazy(URL).unwrap());
    let node = |from, to| Postgres::new(URL.replace(from, to)).unwrap();
    assert_distinct(|| {
        [
            node("", ""),
            node("one", "two"),
            node("app", "admin"),
            node("/orders", ":5433/orders"),
            node("orders", "orders?sslmode=require"),
            node("", "").pool_size(3),
            node("", "").tls_root_certificate("ca.pem"),
            node("", "").probe_statement("select 1"),
            node("", "").after_connect(|_| Box::pin(async { Ok(()) })),
            Postgres::from_pool(pools[0].clone()),
            Postgres::from_pool(pools[1].clone()),
        ]
    });
}

#[test]
fn sqlite_nodes_are_the_same_only_with_the_same_file_and_options() {
    let node = |url| Sqlite::new(url).unwrap();
    assert_distinct(|| {
        [
            node("sqlite::memory:"),
            node("sqlite::memory:").pool_size(1),
            node("sqlite://a.db"),
            node("sqlite://b.db"),
            node("sqlite://a.db?mode=ro"),
            node("sqlite://a.db?mode=rwc"),
            node("sqlite://a.db").busy_timeout(SHORT),
        ]
    });
}

#[test]
fn redis_nodes_are_the_same_only_with_the_same_login_and_options() {
    const URL: &str = "redis://app:one@127.0.0.1/1";
    let node = |from, to| Redis::new(URL.replace(from, to)).unwrap();
    assert_distinct(|| {
        [
            node("", ""),
            node("one", "two"),
            node("app", "admin"),
            node("/1", "/2"),
            node("/1", "/1?protocol=resp3"),
            node("redis", "rediss"),
            node("", "").dedicated_connections(1),
            node("", "").primary_ping_period(NEVER),
            node("", "").probe_with(|_| Box::pin(async { Ok(ProbeOutcome::healthy()) })),
            Redis::from_client(Client::open(URL).unwrap()),
        ]
    });
    let with_tls = || Redis::from_client(Client::open("rediss://127.0.0.1").unwrap());
    assert!(!with_tls().is_same(&with_tls()));
}

#[test]
fn mongo_nodes_are_the_same_only_with_the_same_url_and_options() {
    const URL: &str = "mongodb://app:one@127.0.0.1/orders";
    let node = |from, to| Mongo::new(URL.replace(from, to)).unwrap();
    assert_distinct(|| {
        [
            node("", ""),
            node("one", "two"),
            node("orders", "orders?w=majority"),
            node("", "").pool_size(3),
            node("", "").degraded_after(NEVER),
            node("", "").tls_root_certificate("ca.pem"),
        ]
    });
}

#[tokio::test]
#[ignore = "needs Postgres"]
async fn a_swap_keeps_an_unchanged_node_and_drains_a_removed_one() {
    let primary = PostgresServer::start().await;
    let standby = PostgresServer::builder().standby_of(&primary).start().await;
    let (kept, removed) = (primary.proxy().await, standby.proxy().await);
    let node = |url| {
        Postgres::new(url)
            .unwrap()
            .connect_timeout(NEVER)
            .degraded_after(NEVER)
    };
    let alone = || {
        let builder = Cluster::builder("orders").timeout(DEADLINE);
        builder.shard("a", node(primary.url_via(&kept)))
    };
    let cluster = alone().replica("a", node(standby.url_via(&removed)));
    let cluster = cluster
        .health(PeriodicPolicy::new(options()))
        .build()
        .unwrap();
    cluster.probe_now().await;
    let process = async || {
        let ask = |db| sqlx::query_scalar::<_, i32>("select pg_backend_pid()").fetch_one(db);
        cluster.key(&1).read(ask).await.unwrap()
    };
    let before = (process().await, kept.connections());

    let (leased, swapped) = (&Barrier::new(2), &Barrier::new(2));
    let query = cluster.all().read_preference(ReadPreference::PreferReplica);
    let under_way = query.read(|db| async move {
        leased.wait().await;
        swapped.wait().await;
        sqlx::query("select 1").execute(db).await
    });
    let swap = async {
        leased.wait().await;
        cluster.swap(alone()).unwrap();
        assert_ne!(removed.open_connections(), 0);
        swapped.wait().await;
    };
    let answer = tokio::join!(under_way, swap).0.unwrap();
    assert_eq!(*answer.coverage().replies()[0].node(), NodeId::new("a", 1));
    let closed = async || removed.open_connections() == 0;
    eventually("the removed node's connections are closed", closed).await;
    assert_eq!((process().await, kept.connections()), before);
}
