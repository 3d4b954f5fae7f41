//! Sessions, and lag that is measured against the primary.

use shardis::{
    Cluster, Error, ReadPreference, Session,
    postgres::Postgres,
    redis::{Redis, redis::AsyncCommands},
};
use shardis_harness::{PostgresServer, Proxy, RedisServer, eventually};

use super::{builder, insert, labelled, make_synchronous, server};
use crate::support::*;

struct Pair {
    primary: PostgresServer,
    link: Proxy,
    standby: PostgresServer,
}

impl Pair {
    async fn start() -> Self {
        let primary = server().await;
        labelled(builder(&[primary.url()])).await;
        let link = primary.proxy().await;
        let standby = PostgresServer::builder().standby_via(&link).start().await;
        Self {
            primary,
            link,
            standby,
        }
    }

    async fn instance(&self) -> Cluster<Postgres> {
        let builder = builder(&[self.primary.url(), self.standby.url()]);
        let cluster = builder
            .read_preference(ReadPreference::PreferReplica)
            .build()
            .unwrap();
        cluster.probe_now().await;
        cluster
    }
}

const SEEN: &str = "select count(*), pg_is_in_recovery() from t";

async fn write(session: &Session<Postgres>) -> String {
    let add = |db| sqlx::query("insert into t values (1)").execute(db);
    session.all().write(add).await.unwrap();
    session.token()
}

/// The number of rows, and whether a standby gave it.
async fn read(session: &Session<Postgres>) -> Result<(i64, bool), Error> {
    session
        .key(&1)
        .read(|db| sqlx::query_as(SEEN).fetch_one(db))
        .await
}

#[tokio::test]
#[ignore = "needs Postgres"]
async fn a_replica_serves_a_session_only_once_it_has_its_writes() {
    let pair = Pair::start().await;
    let (one, other) = (pair.instance().await, pair.instance().await);
    pair.link.black_hole();
    let session = other.resume(&write(&one.session()).await).unwrap();
    assert_eq!(read(&session).await.unwrap(), (1, false));
    assert_eq!(read(&other.session()).await.unwrap(), (0, true));
    pair.primary.kill();
    assert_kind!(read(&session).await.unwrap_err(), ShardUnavailable);

    pair.primary.restart().await;
    pair.link.cut().await;
    pair.link.mend().await;
    eventually("the standby serves", async || {
        read(&session).await.ok() == Some((1, true))
    })
    .await;
}

#[tokio::test]
#[ignore = "needs Postgres"]
async fn a_token_outlives_a_failover_or_says_that_its_write_is_lost() {
    let pair = Pair::start().await;
    let cluster = pair.instance().await;
    let kept = write(&cluster.session()).await;
    pair.standby.catch_up_with(&pair.primary).await;
    pair.link.refuse().await;
    let lost = write(&cluster.session()).await;
    pair.primary.kill();
    pair.standby.promote().await;
    // The new timeline passes the lost write's place, and the server forgets where it began.
    pair.standby
        .sql("create table filler as select generate_series(1, 10000)")
        .await;
    cluster.probe_now().await;
    for _ in 0..2 {
        let cluster = pair.instance().await;
        assert_eq!(
            read(&cluster.resume(&kept).unwrap()).await.unwrap(),
            (1, false)
        );
        let session = cluster.resume(&lost).unwrap();
        assert_kind!(read(&session).await.unwrap_err(), WriteLost);
        assert_eq!(read(&session).await.unwrap(), (1, false));
        pair.standby.restart().await;
    }
}

#[tokio::test]
#[ignore = "needs Postgres"]
async fn a_write_that_a_synchronous_standby_has_is_never_called_lost() {
    let pair = Pair::start().await;
    make_synchronous(&pair.primary).await;
    let cluster = pair.instance().await;
    let session = cluster.session();
    let write = session.key(&1).write(async |db| {
        sqlx::query("insert into t values (1)").execute(db).await?;
        pair.link.refuse().await;
        pair.primary
            .sql("set synchronous_commit = local; create table other ()")
            .await;
        Ok(())
    });
    write.await.unwrap();
    pair.primary.kill();
    pair.standby.promote().await;
    cluster.probe_now().await;
    assert_eq!(read(&session).await.unwrap(), (1, false));
}

#[tokio::test]
#[ignore = "needs Postgres"]
async fn a_lost_write_is_told_though_its_primary_never_said_where_it_lay() {
    let pair = Pair::start().await;
    let session = pair.instance().await.session();
    pair.link.refuse().await;
    let write = session.key(&1).write(async |db| {
        sqlx::query("insert into t values (1)").execute(db).await?;
        pair.primary.kill();
        Ok(())
    });
    write.await.unwrap();
    pair.standby.promote().await;
    let session = pair.instance().await.resume(&session.token()).unwrap();
    assert_kind!(read(&session).await.unwrap_err(), WriteLost);
}

#[tokio::test]
#[ignore = "needs Postgres"]
async fn a_lost_write_is_told_though_it_was_never_flushed() {
    let pair = Pair::start().await;
    for change in ["synchronous_commit = off", "wal_writer_delay = '10s'"] {
        pair.primary
            .sql(&format!("alter system set {change}"))
            .await;
    }
    pair.primary.restart().await;
    pair.standby.catch_up_with(&pair.primary).await;
    pair.link.refuse().await;
    let token = write(&pair.instance().await.session()).await;
    pair.primary.kill();
    pair.standby.promote().await;
    let session = pair.instance().await.resume(&token).unwrap();
    assert_kind!(read(&session).await.unwrap_err(), WriteLost);
}

#[tokio::test]
#[ignore = "needs Postgres"]
async fn a_shard_that_was_dumped_and_restored_serves_old_sessions_and_new_ones() {
    let pair = Pair::start().await;
    pair.primary.kill();
    pair.standby.promote().await;
    let token = write(&pair.instance().await.session()).await;
    assert_eq!(
        pair.standby
            .sql("select count(*) from shardis_timelines")
            .await,
        "1"
    );
    let moved = PostgresServer::start().await;
    moved.restore_from(&pair.standby).await;
    let standby = PostgresServer::builder().standby_of(&moved).start().await;
    let cluster = builder(&[moved.url(), standby.url()]).failover_window(DEADLINE);
    let cluster = cluster.build().unwrap();
    cluster.probe_now().await;

    let old = cluster.resume(&token).unwrap();
    assert_kind!(promptly(read(&old)).await.unwrap_err(), WriteLost);
    for (count, session) in (2..).zip([old, cluster.session()]) {
        promptly(write(&session)).await;
        assert_eq!(read(&session).await.unwrap().0, count);
    }
}

#[tokio::test]
#[ignore = "needs Postgres"]
async fn a_commit_that_is_refused_keeps_no_session_from_its_replica() {
    let pair = Pair::start().await;
    pair.primary
        .sql("alter table t add unique (n) initially deferred")
        .await;
    let session = pair.instance().await.session();
    write(&session).await;
    session
        .key(&1)
        .transaction(|tx| insert(tx, 1))
        .await
        .unwrap_err();
    eventually("the standby serves", async || {
        read(&session).await.unwrap() == (1, true)
    })
    .await;
}

#[tokio::test]
#[ignore = "needs Postgres"]
async fn max_lag_holds_on_postgres_when_the_link_dies_in_silence() {
    let pair = Pair::start().await;
    let cluster = pair.instance().await;
    let read = async || {
        let query = cluster.key(&1).max_lag(SHORT * 5);
        query
            .read(|db| sqlx::query_as::<_, (i64, bool)>(SEEN).fetch_one(db))
            .await
            .unwrap()
    };
    eventually("the standby serves", async || read().await == (0, true)).await;
    pair.link.black_hole();
    pair.primary.sql("insert into t values (1)").await;
    tokio::time::sleep(SHORT * 5).await;
    assert_eq!(read().await, (1, false));
    tokio::time::sleep(SHORT * 2).await;
    cluster.probe_now().await;
    assert!(cluster.health().shards()[0].nodes()[1].lag() >= Some(SHORT * 2));

    // A new instance hears from the standby first.
    let far = pair.primary.proxy().await;
    far.delay_replies(SHORT / 5);
    let new = builder(&[pair.primary.url_via(&far), pair.standby.url()]);
    let new = new
        .read_preference(ReadPreference::PreferReplica)
        .max_lag(SHORT * 5);
    let session = new.build().unwrap().session();
    for _ in 0..20 {
        assert_eq!(self::read(&session).await.unwrap(), (1, false));
    }
    pair.link.mend().await;
    eventually("the standby serves again", async || {
        read().await == (1, true)
    })
    .await;
}

#[tokio::test]
#[ignore = "needs Redis"]
async fn max_lag_and_sessions_hold_on_redis_when_the_link_dies_in_silence() {
    let (primary, replica) = tokio::join!(RedisServer::start(), RedisServer::start());
    primary.command(&["SET", "n", "1"]).await;
    let link = primary.proxy().await;
    primary
        .command(&["CONFIG", "SET", "repl-diskless-sync-delay", "0"])
        .await;
    replica
        .command(&["CONFIG", "SET", "masterauth", RedisServer::PASSWORD])
        .await;
    replica
        .command(&["REPLICAOF", "127.0.0.1", &link.port().to_string()])
        .await;
    let node = |server: &RedisServer| Redis::new(server.url()).unwrap();
    let cluster = Cluster::builder("orders")
        .shard("a", node(&primary))
        .replica("a", node(&replica));
    let cluster = cluster
        .read_preference(ReadPreference::PreferReplica)
        .build()
        .unwrap();
    let get = |mut db: shardis::redis::Lease| async move { db.get::<_, i64>("n").await };
    let read = async || {
        let answer = cluster.all().max_lag(SHORT * 5).read(get).await.unwrap();
        (
            answer.value()[0].1,
            answer.coverage().replies()[0].node().number(),
        )
    };
    eventually("the replica serves", async || read().await == (1, 1)).await;
    link.black_hole();
    let session = cluster.session();
    session
        .key(&1)
        .write(|mut db| async move { db.set::<_, _, ()>("n", 2).await })
        .await
        .unwrap();
    assert_eq!(session.key(&1).read(get).await.unwrap(), 2);
    tokio::time::sleep(SHORT * 5).await;
    assert_eq!(read().await, (2, 0));
}
