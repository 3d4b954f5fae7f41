//! What calls leave on a pooler's server connections, and how many of those they hold.

use futures::future::join_all;
use shardis::{Cluster, postgres::Postgres};
use shardis_harness::{PgBouncer, PostgresServer, eventually};
use sqlx::{Connection, Executor, PgConnection, postgres::PgConnectOptions};

use super::{execute, in_schema, select};
use crate::support::*;

async fn start(setting: &str) -> (PostgresServer, PgBouncer) {
    let server = PostgresServer::start().await;
    let schema = "create role tenant; create table t (n int unique deferrable initially deferred); \
        create procedure batch() language plpgsql as $$ begin set role tenant; commit; end $$";
    server.sql(schema).await;
    let pooler = PgBouncer::start(&server, "transaction", &[setting]).await;
    (server, pooler)
}

async fn cluster(url: &str) -> Cluster<Postgres> {
    let node = Postgres::new(url).unwrap().connect_timeout(NEVER);
    probed([node.pool_size(1).degraded_after(NEVER)]).await
}

async fn other_client(pooler: &PgBouncer) -> PgConnection {
    let options: PgConnectOptions = pooler.url().parse().unwrap();
    let options = options.extra_float_digits(None);
    PgConnection::connect_with(&options).await.unwrap()
}

#[tokio::test]
#[ignore = "needs Postgres and PgBouncer"]
async fn another_clients_settings_are_left_as_they_are_and_never_brought_back() {
    const STATE: &str = "select current_user || ' ' || current_setting('work_mem')";
    let (_server, pooler) = start("default_pool_size = 1").await;
    let mut other = other_client(&pooler).await;
    let set = "set role tenant; set work_mem = '77MB'";
    other.execute(set).await.unwrap();
    let cluster = cluster(&pooler.url()).await;
    execute(&cluster, "listen a").await.unwrap();
    assert_eq!(select(&cluster, STATE).await.unwrap(), "tenant 77MB");
    other.execute("reset role; reset work_mem").await.unwrap();
    execute(&cluster, "listen a").await.unwrap();
    assert_eq!(select(&cluster, STATE).await.unwrap(), "postgres 4MB");
}

#[tokio::test]
#[ignore = "needs Postgres and PgBouncer"]
async fn scripts_procedures_and_commits_that_fail_leave_nothing() {
    let (server, pooler) = start("server_round_robin = 1").await;
    let busy = async |_| {
        let mut other = other_client(&pooler).await;
        other.execute("select pg_sleep(0.3)").await.unwrap();
    };
    join_all((0..4).map(busy)).await;
    let cluster = cluster(&in_schema(&pooler.url(), "public")).await;
    let strict = "begin isolation level serializable; insert into t \
        select 1 where current_setting('transaction_isolation') = 'serializable'; commit";
    execute(&cluster, strict).await.unwrap();
    for (sql, cause) in [
        (strict, "duplicate key"),
        (
            "select pg_advisory_lock(7); insert into t values (1)",
            "duplicate key",
        ),
        ("call batch()", "transaction pooler"),
        ("vacuum", "transaction pooler"),
    ] {
        assert_says(execute(&cluster, sql).await.unwrap_err(), cause);
        let user = select(&cluster, "select current_user::text").await;
        assert_eq!(user.unwrap(), "postgres");
    }
    let late = cluster.key(&1).write(|mut db| async move {
        let sql = "set transaction isolation level serializable";
        db.begin().await?.execute(sql).await
    });
    assert_says(late.await.unwrap_err(), "use begin_with");
    let left = "select (select count(*) from pg_locks where locktype = 'advisory') \
        + (select count(*) from pg_stat_activity where state like 'idle in%')";
    eventually("nothing is left", async || server.sql(left).await == "0").await;
}

#[tokio::test]
#[ignore = "needs Postgres and PgBouncer"]
async fn a_commit_that_hangs_is_ended_however_its_transaction_began() {
    let (server, pooler) = start("").await;
    let cluster = cluster(&pooler.url()).await;
    server
        .sql("alter system set synchronous_standby_names = 'gone'")
        .await;
    server.sql("select pg_reload_conf()").await;
    let waiting =
        || server.sql("select count(*) from pg_stat_activity where wait_event = 'SyncRep'");
    // The setting takes a moment to hold.
    let writes = async {
        loop {
            let write = cluster.key(&1).write(|mut db| async move {
                let mut tx = db
                    .begin_with("begin isolation level repeatable read")
                    .await?;
                tx.execute("insert into t values (null)").await?;
                tx.commit().await
            });
            write.await.unwrap();
        }
    };
    tokio::select! {
        () = writes => {}
        () = eventually("a commit hangs", async || waiting().await == "1") => {}
    }
    eventually("it is ended", async || waiting().await == "0").await;
}

#[tokio::test]
#[ignore = "needs Postgres and PgBouncer"]
async fn shards_that_want_more_than_a_session_poolers_pool_all_serve() {
    let server = PostgresServer::start().await;
    let pooler = PgBouncer::start(&server, "session", &[]).await;
    let shards = (0..16).map(|n| format!("s{n}"));
    let builder = shards.fold(Cluster::builder("c").timeout(NEVER), |builder, id| {
        let node = Postgres::new(in_schema(&pooler.url(), &id)).unwrap();
        builder.shard(id, node.connect_timeout(NEVER))
    });
    let cluster = builder.build().unwrap();
    cluster.probe_now().await;
    let fan_out = |_| cluster.all().read(|db| sqlx::query("select").execute(db));
    for _ in 0..2 {
        for answer in join_all((0..3).map(fan_out).map(IntoFuture::into_future)).await {
            assert_eq!(answer.unwrap().coverage().answered(), 16);
        }
    }
}

#[tokio::test]
#[ignore = "needs Postgres and PgBouncer"]
async fn start_up_options_that_cannot_be_left_out_are_refused_with_the_way_out() {
    let (_server, pooler) = start("").await;
    let given: PgConnectOptions = pooler.url().parse().unwrap();
    let node = Postgres::from_options(given.options([("search_path", "s")]));
    let error = select(&build([node], options()), "select ''").await;
    assert_says(error.unwrap_err(), "give them in a URL");
}
