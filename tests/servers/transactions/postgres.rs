//! Transactions on one Postgres server: direct, pooled and borrowed.

use futures::future::join_all;
use shardis::{
    Cluster, Isolation,
    postgres::{Postgres, Transaction},
};
use shardis_harness::{PgBouncer, PostgresServer, Proxy, eventually};
use sqlx::{Connection, Executor, PgConnection, PgPool};

use super::{Bank, COUNT, builder, insert, labelled, node, of_cluster, server};
use crate::support::*;

/// Runs `check` on an empty table for each way to reach a server, each through a proxy.
pub(super) async fn each_way(check: impl AsyncFn(&PostgresServer, &Proxy, &Cluster<Postgres>)) {
    let server = server().await;
    let plain = ["ignore_startup_parameters = extra_float_digits"];
    let session = PgBouncer::start(&server, "session", &plain).await;
    let transaction = PgBouncer::start(&server, "transaction", &plain).await;
    for (port, is_borrowed) in [
        (server.port(), false),
        (server.port(), true),
        (session.port(), false),
        (transaction.port(), false),
        (transaction.port(), true),
    ] {
        println!("port {port}, borrowed: {is_borrowed}");
        let proxy = Proxy::start(port).await;
        let node = match is_borrowed {
            true => Postgres::from_pool(PgPool::connect_lazy(&server.url_via(&proxy)).unwrap()),
            false => node(server.url_via(&proxy)),
        };
        let cluster = labelled(
            Cluster::builder("orders")
                .shard("a", node)
                .timeout(DEADLINE),
        )
        .await;
        server.sql("delete from t").await;
        check(&server, &proxy, &cluster).await;
        cluster.shutdown(SHORT).await;
    }
}

pub(super) async fn helper(db: &mut PgConnection, sql: &'static str) -> sqlx::Result<()> {
    db.execute(sql).await.map(drop)
}

async fn play(mut tx: Transaction, way: &str) -> Result<(), Bank> {
    const WRONG: &str = "insert into t values (0)";
    tx.execute("insert into t values (1)").await?;
    match way {
        "own error" => return Err(Bank::Overdrawn),
        "driver's error" => _ = tx.execute(WRONG).await?,
        "swallowed" => drop(tx.execute(WRONG).await),
        "swallowed in a helper" => drop(helper(&mut tx, WRONG).await),
        "committed by hand" => _ = tx.execute("begin; select 1; commit").await?,
        "rolled back in a helper" => helper(&mut tx, "rollback").await?,
        "savepoint" => {
            let mut inner = Connection::begin(&mut **tx).await?;
            inner.execute(WRONG).await.unwrap_err();
        }
        _ => helper(&mut tx, "set application_name = 'changed'").await?,
    }
    Ok(())
}

#[tokio::test]
#[ignore = "needs Postgres and PgBouncer"]
async fn only_a_sound_transaction_whose_closure_succeeds_is_committed() {
    each_way(async |server, _, cluster| {
        let run = |way| cluster.key(&1).transaction(move |tx| play(tx, way));
        assert!(matches!(run("own error").await, Err(Bank::Overdrawn)));
        let Err(Bank::Driver(error)) = run("driver's error").await else {
            panic!()
        };
        assert_says(error, "check constraint");
        assert_says(of_cluster(run("swallowed").await), "check constraint");
        assert_kind!(of_cluster(run("swallowed in a helper").await), Query);
        let Err(Bank::Driver(error)) = run("committed by hand").await else {
            panic!()
        };
        assert_says(error, "by hand");
        assert_says(of_cluster(run("rolled back in a helper").await), "by hand");
        let kept = cluster.key(&1).transaction(|mut tx| async move {
            tx.execute("insert into t values (1)").await?;
            Ok::<_, Bank>(tx)
        });
        assert_says(of_cluster(kept.await), "outlived its closure");
        assert_eq!(server.sql(COUNT).await, "0");

        run("savepoint").await.unwrap();
        run("helper").await.unwrap();
        assert_eq!(server.sql(COUNT).await, "2");
        let name = |db| sqlx::query_scalar::<_, String>("show application_name").fetch_one(db);
        assert_ne!(cluster.key(&1).read(name).await.unwrap(), "changed");
        assert_never_blamed(cluster, "a");
    })
    .await;
}

#[tokio::test]
#[ignore = "needs Postgres and PgBouncer"]
async fn deadlocks_and_serialization_failures_are_run_again() {
    each_way(async |server, _, cluster| {
        server.sql("insert into t values (1000), (2000)").await;
        let cross = |number: i32| {
            let isolation =
                [Isolation::ReadCommitted, Isolation::Serializable][number as usize / 4];
            cluster
                .key(&1)
                .isolation(isolation)
                .transaction(move |mut tx| async move {
                    for row in [number % 2, 1 - number % 2] {
                        let add = sqlx::query("update t set n = n + 1 where n / 1000 = $1");
                        add.bind(row + 1).execute(&mut *tx).await?;
                        tx.execute("select pg_sleep(0.005)").await?;
                    }
                    Ok::<_, Bank>(())
                })
        };
        join_all((0..8).map(cross))
            .await
            .into_iter()
            .for_each(Result::unwrap);
        assert_eq!(server.sql("select n from t order by n").await, "1008\n2008");
    })
    .await;
}

#[tokio::test]
#[ignore = "needs Postgres and PgBouncer"]
async fn each_transaction_is_applied_once_wherever_its_connection_is_cut() {
    each_way(async |server, proxy, cluster| {
        for cut in ["before", "midway", "reply"] {
            let mut runs = 0;
            let once = cluster.key(&1).transaction(|mut tx| {
                runs += 1;
                let cut = if runs == 1 { cut } else { "" };
                async move {
                    if cut == "midway" {
                        proxy.cut().await;
                    }
                    tx.execute("insert into t values (1)").await?;
                    match cut {
                        "before" => proxy.cut().await,
                        "reply" => proxy.cut_next_reply_after(0),
                        _ => {}
                    }
                    Ok::<_, Bank>(())
                }
            });
            once.await.unwrap();
            assert_eq!(runs, if cut == "reply" { 1 } else { 2 }, "{cut}");
        }
        assert_eq!(server.sql(COUNT).await, "3");
    })
    .await;
}

#[tokio::test]
#[ignore = "needs Postgres"]
async fn without_records_a_lost_reply_is_unknown_and_with_them_no_round_trip_is_added() {
    let server = server().await;
    let proxy = server.proxy().await;
    let cluster = builder(&[server.url_via(&proxy)]).build().unwrap();
    proxy.cut_reply_to("COMMIT", 0);
    let run = || cluster.key(&1).transaction(|tx| insert(tx, 1));
    assert_kind!(of_cluster(run().await), OutcomeUnknown);

    shardis::postgres::init(&cluster).await.unwrap();
    // A connection that has been idle is checked first, so the least of several counts.
    let mut fewest = usize::MAX;
    for _ in 0..20 {
        let before = proxy.round_trips();
        run().await.unwrap();
        fewest = fewest.min(proxy.round_trips() - before);
    }
    assert_eq!(fewest, 3);
    assert_eq!(
        server.sql("select count(*) from shardis_commits").await,
        "20"
    );
    server.sql("drop table shardis_commits").await;
    run().await.unwrap();
    assert_eq!(server.sql(COUNT).await, "22");
}

#[tokio::test]
#[ignore = "needs Postgres"]
async fn records_are_pruned_once_they_have_expired() {
    let server = server().await;
    let cluster = labelled(builder(&[server.url()])).await;
    server
        .sql("insert into shardis_commits select 1, generate_series(1, 12000), true")
        .await;
    let left = "select (select count(*) from shardis_commits) - (select count(*) from t)";
    // The first is enough, as it must be for a job that makes only one.
    cluster
        .key(&1)
        .transaction(|tx| insert(tx, 1))
        .await
        .unwrap();
    eventually("only the recent one is left", async || {
        server.sql(left).await == "0"
    })
    .await;
}
