//! Transactions whose connections go silent, while their primary is well.

use futures::future::join_all;
use shardis::{Cluster, PeriodicPolicy, postgres::Postgres};
use shardis_harness::{PgBouncer, PostgresServer, eventually};
use sqlx::{Executor, PgPool, postgres::PgPoolOptions};
use tokio::{sync::Barrier, time::sleep};

use super::{Bank, COUNT, builder, insert, labelled, make_synchronous, node, server};
use crate::support::*;

async fn until_waiting(server: &PostgresServer, event: &str, count: usize) {
    let waiting =
        format!("select count(*) >= {count} from pg_stat_activity where wait_event = '{event}'");
    eventually(event, async || server.sql(&waiting).await == "t").await;
}

async fn add(cluster: &Cluster<Postgres>) {
    cluster
        .key(&1)
        .transaction(|tx| insert(tx, 1))
        .await
        .unwrap();
}

/// Each holds a lock that its rerun needs, and together they hold every connection.
#[tokio::test]
#[ignore = "needs Postgres and PgBouncer"]
async fn commits_that_never_arrive_are_fenced_off_and_run_again() {
    let server = server().await;
    let plain = ["ignore_startup_parameters = extra_float_digits"];
    let pooler = PgBouncer::start(&server, "transaction", &plain).await;
    for way in ["direct", "borrowed", "pooled"] {
        let proxy = &match way {
            "pooled" => pooler.proxy().await,
            _ => server.proxy().await,
        };
        let url = server.url_via(proxy);
        let pool: PgPool = PgPoolOptions::new()
            .max_connections(3)
            .connect_lazy(&url)
            .unwrap();
        let node = match way {
            "borrowed" => Postgres::from_pool(pool),
            _ => node(url).pool_size(3),
        };
        let cluster = labelled(
            Cluster::builder("orders")
                .shard("a", node)
                .timeout(DEADLINE),
        )
        .await;
        let all = &Barrier::new(3);
        let run = |n: i32| {
            let mut runs = 0;
            cluster.key(&1).transaction(move |mut tx| {
                runs += 1;
                async move {
                    let add = sqlx::query("insert into t select 1 from pg_advisory_xact_lock($1)");
                    add.bind(n).execute(&mut *tx).await?;
                    if runs == 1 {
                        all.wait().await.is_leader().then(|| proxy.forget_open());
                        all.wait().await;
                    }
                    Ok::<_, Bank>(runs)
                }
            })
        };
        for runs in promptly(join_all((0..3).map(run))).await {
            assert!(runs.unwrap() > 1, "{way}");
        }
        assert_eq!(server.sql(COUNT).await, "3", "{way}");
        server.sql("delete from t").await;
    }
}

#[tokio::test]
#[ignore = "needs Postgres"]
async fn a_link_that_dies_in_the_middle_of_a_closure_is_found_by_the_probe() {
    let server = server().await;
    let proxy = &server.proxy().await;
    let policy = PeriodicPolicy::new(options().probe_timeout(SHORT * 20));
    let cluster = builder(&[server.url_via(proxy)]).health(policy);
    let (cluster, mut runs) = (labelled(cluster.failover_window(DEADLINE)).await, 0);
    let once = cluster.key(&1).transaction(|mut tx| {
        runs += 1;
        async move {
            tx.execute("lock table t").await?;
            (runs == 1).then(|| proxy.forget_open());
            insert(tx, 1).await
        }
    });
    promptly(once).await.unwrap();
    assert_eq!(server.sql(COUNT).await, "1");
}

#[tokio::test]
#[ignore = "needs Postgres"]
async fn settling_outlasts_a_slow_standby_the_callers_timeouts_and_its_own_silent_connection() {
    let server = server().await;
    let (link, proxy) = (server.proxy().await, server.proxy().await);
    let _standby = PostgresServer::builder().standby_via(&link).start().await;
    labelled(builder(&[server.url()])).await;
    make_synchronous(&server).await;
    let url = server.url_via(&proxy) + "?options=-clock_timeout%3D100";
    let cluster = builder(&[url]).build().unwrap();
    link.black_hole();
    let faults = async {
        until_waiting(&server, "transactionid", 1).await;
        sleep(SHORT * 3).await;
        proxy.forget_open();
        link.mend().await;
    };
    promptly(async { tokio::join!(add(&cluster), faults) }).await;
    assert_eq!(server.sql(COUNT).await, "1");
}

#[tokio::test]
#[ignore = "needs Postgres"]
async fn settling_takes_no_connection_from_reads() {
    let server = server().await;
    let link = server.proxy().await;
    let _standby = PostgresServer::builder().standby_via(&link).start().await;
    let cluster = Cluster::builder("orders").shard("a", node(server.url()).pool_size(4));
    let cluster = labelled(cluster.timeout(DEADLINE)).await;
    add(&cluster).await;
    make_synchronous(&server).await;
    link.black_hole();
    let read = async {
        until_waiting(&server, "transactionid", 2).await;
        let count = |db| sqlx::query_scalar::<_, i64>(COUNT).fetch_one(db);
        assert_eq!(promptly(cluster.key(&1).read(count)).await.unwrap(), 1);
        link.mend().await;
    };
    tokio::join!(add(&cluster), add(&cluster), read);
    assert_eq!(server.sql(COUNT).await, "3");
}
