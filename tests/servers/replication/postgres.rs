//! Postgres streaming replication, seen by a role with no privileges.

use std::time::{Duration, Instant};

use shardis::{
    Cluster, Error, HealthProbe, ProbeOutcome, ReadPreference, Role, postgres::Postgres,
};
use shardis_harness::{PostgresServer, eventually};

use super::{LAG_LIMIT, cut_off, late, level, pair, reads_survive, replica_is};
use crate::support::*;

const COUNT: &str = "select count(*) from notes";
const INSERT: &str = "insert into notes default values";

async fn primary() -> PostgresServer {
    let server = PostgresServer::builder().setting("autovacuum", "off");
    let server = server.start().await;
    // The superuser's stored password is reused, because it is cheap to check.
    let setup = "create table notes (); create role app login; grant all on notes to app; \
        update pg_authid set rolpassword = \
        (select rolpassword from pg_authid where rolname = 'postgres') where rolname = 'app'";
    server.sql(setup).await;
    server
}

async fn servers() -> (PostgresServer, PostgresServer) {
    let primary = primary().await;
    let standby = PostgresServer::builder().standby_of(&primary).start().await;
    (primary, standby)
}

fn node(server: &PostgresServer) -> Postgres {
    let node = Postgres::new(server.url().replace("//postgres:", "//app:")).unwrap();
    node.connect_timeout(NEVER).degraded_after(NEVER)
}

async fn insert(cluster: &Cluster<Postgres>) -> Result<(), Error> {
    let write = cluster.key(&1).write(|db| sqlx::query(INSERT).execute(db));
    write.await.map(drop)
}

/// The number of the node that serves a read which prefers a fresh replica.
async fn fresh_read(cluster: &Cluster<Postgres>) -> Result<u32, Error> {
    let query = cluster.all().read_preference(ReadPreference::PreferReplica);
    let query = query.max_lag(LAG_LIMIT);
    let answer = query.read(|db| sqlx::query(COUNT).execute(db)).await?;
    Ok(answer.coverage().replies()[0].node().number())
}

#[tokio::test]
#[ignore = "needs Postgres"]
async fn no_read_fails_as_the_primary_dies_and_writes_follow_a_promotion() {
    let (primary, standby) = servers().await;
    let cluster = pair(node(&primary), node(&standby), options()).await;
    insert(&cluster).await.unwrap();
    standby.catch_up_with(&primary).await;
    let read = async || {
        let count = |db| sqlx::query_scalar::<_, i64>(COUNT).fetch_one(db);
        let answer = cluster.all().read(count).await?;
        assert_eq!(answer.value()[0].1, 1);
        Ok(answer.coverage().replies()[0].node().number())
    };
    reads_survive(read, || primary.kill()).await;
    assert_kind!(insert(&cluster).await.unwrap_err(), ShardUnavailable);

    standby.promote().await;
    eventually("writes follow", async || insert(&cluster).await.is_ok()).await;
    assert_eq!(standby.sql(COUNT).await, "2");
}

#[tokio::test]
#[ignore = "needs Postgres"]
async fn two_primaries_get_no_writes() {
    let (primary, standby) = servers().await;
    let cluster = pair(node(&primary), node(&standby), options()).await;
    standby.promote().await;
    let report = replica_is(&cluster, "promoted", |r| r.role() == Some(Role::Primary)).await;
    assert_eq!(report.lag(), None);
    let error = insert(&cluster).await.unwrap_err();
    assert_kind!(error, ShardUnavailable);
    assert_says(error, "claim to be primary");
    for server in [&primary, &standby] {
        assert_eq!(server.sql(COUNT).await, "0");
    }
}

#[tokio::test]
#[ignore = "needs Postgres"]
async fn a_paused_standby_is_left_out_until_it_catches_up() {
    let (primary, standby) = servers().await;
    let custom = node(&standby).probe_statement("select from notes");
    let cluster = pair(node(&primary), custom, options()).await;
    replica_is(&cluster, "level", level).await;
    assert_eq!(fresh_read(&cluster).await.unwrap(), 1);

    standby.sql("select pg_wal_replay_pause()").await;
    let state = async || standby.sql("select pg_get_wal_replay_pause_state()").await == "paused";
    eventually("replay is paused", state).await;
    insert(&cluster).await.unwrap();
    let report = replica_is(&cluster, "late", late).await;
    assert_says(report.description(), "lagging");
    assert_eq!(fresh_read(&cluster).await.unwrap(), 0);
    primary.kill();
    assert_kind!(fresh_read(&cluster).await.unwrap_err(), InsufficientShards);

    primary.restart().await;
    standby.sql("select pg_wal_replay_resume()").await;
    replica_is(&cluster, "level", level).await;
    assert_eq!(fresh_read(&cluster).await.unwrap(), 1);
}

#[tokio::test]
#[ignore = "needs Postgres"]
async fn an_idle_spell_is_no_lag_before_the_next_write_or_after_it() {
    let (primary, standby) = servers().await;
    primary.sql(INSERT).await;
    standby.catch_up_with(&primary).await;
    let delay = "alter system set recovery_min_apply_delay = '1h'";
    standby.sql(delay).await;
    standby.sql("select pg_reload_conf()").await;
    tokio::time::sleep(Duration::from_secs(2)).await;

    let (node, mut last_level) = (node(&standby), Instant::now());
    let idle = ProbeOutcome::healthy().with_role(Role::Replica);
    eventually("the standby has no lag", async || {
        last_level = Instant::now();
        node.probe().await == idle.clone().with_lag(Duration::ZERO)
    })
    .await;
    primary.sql(INSERT).await;
    eventually("the delayed write shows", async || {
        let lag = node.probe().await.lag().unwrap();
        assert!(lag <= last_level.elapsed(), "{lag:?} counts the idle spell");
        !lag.is_zero()
    })
    .await;
}

#[tokio::test]
#[ignore = "needs Postgres"]
async fn a_standby_whose_link_is_refused_or_silent_is_cut_off() {
    let primary = primary().await;
    let link = primary.proxy().await;
    let standby = PostgresServer::builder().standby_via(&link).start().await;
    let cluster = pair(node(&primary), node(&standby), options()).await;
    replica_is(&cluster, "level", level).await;

    link.refuse().await;
    replica_is(&cluster, "cut off", cut_off).await;
    assert_eq!(fresh_read(&cluster).await.unwrap(), 0);
    link.mend().await;
    replica_is(&cluster, "level", level).await;

    // A receiver shows as connected before it streams, and has no timeout until then.
    primary.sql(INSERT).await;
    standby.catch_up_with(&primary).await;
    link.black_hole();
    let impatient = "alter system set wal_receiver_timeout = '1s'";
    standby.sql(impatient).await;
    standby.sql("select pg_reload_conf()").await;
    replica_is(&cluster, "cut off", cut_off).await;
    assert_eq!(fresh_read(&cluster).await.unwrap(), 0);
    link.mend().await;
    replica_is(&cluster, "level", level).await;
}
