//! Calls that wait out a failover.

use futures::future::join_all;
use shardis::{
    Cluster, PeriodicPolicy,
    redis::{Redis, redis::AsyncCommands},
};
use shardis_harness::{PostgresServer, RedisServer, eventually};
use tokio::time::sleep;

use super::{COUNT, builder, insert, labelled, make_synchronous, server};
use crate::support::*;

#[tokio::test]
#[ignore = "needs Postgres"]
async fn every_transaction_and_waiting_write_is_applied_once_and_the_old_primary_gets_none() {
    for is_frozen in [false, true] {
        let old = server().await;
        let new = PostgresServer::builder().standby_of(&old).start().await;
        make_synchronous(&old).await;
        let urls = [old.url(), new.url()];
        let cluster = labelled(builder(&urls).failover_window(DEADLINE)).await;
        let client = async |_| {
            for _ in 0..25 {
                cluster
                    .key(&1)
                    .transaction(|tx| insert(tx, 1))
                    .await
                    .unwrap();
                sleep(SHORT / 10).await;
            }
        };
        let add = |db| sqlx::query("insert into t values (2)").execute(db);
        let failover = async {
            eventually("some are in", async || old.sql(COUNT).await != "0").await;
            if is_frozen {
                old.freeze()
            } else {
                old.kill()
            }
            sleep(SHORT * 3).await;
            let (written, ()) = tokio::join!(cluster.key(&1).write(add), new.promote());
            written.unwrap();
        };
        tokio::join!(join_all((0..8).map(client)), failover);
        assert_eq!(new.sql(COUNT).await, "201");

        if is_frozen {
            old.thaw()
        } else {
            old.restart().await
        }
        let fresh = builder(&urls).failover_window(DEADLINE).build().unwrap();
        for cluster in [&cluster, &fresh] {
            cluster.probe_now().await;
            cluster.key(&1).write(add).await.unwrap();
        }
        assert_eq!(new.sql(COUNT).await, "203");
        new.kill();
        let refused = cluster.key(&1).timeout(SHORT * 10).write(add).await;
        assert_kind!(refused.unwrap_err(), ShardUnavailable);
        assert_eq!(old.sql("select count(*) from t where n = 2").await, "0");
    }
}

#[tokio::test]
#[ignore = "needs Postgres"]
async fn an_address_that_leads_to_a_standby_for_a_while_fails_no_write() {
    let server = server().await;
    let cluster = builder(&[server.url()]).failover_window(DEADLINE);
    let cluster = cluster.health(PeriodicPolicy::new(
        options().cooldown(NEVER).max_cooldown(NEVER),
    ));
    let cluster = cluster.build().unwrap();
    server.stop().await;
    eject(&cluster, "a").await;
    let add = |db| sqlx::query("insert into t values (1)").execute(db);
    let failover = async {
        server.restart_as_standby().await;
        sleep(SHORT * 5).await;
        server.promote().await;
    };
    tokio::join!(cluster.key(&1).write(add), failover)
        .0
        .unwrap();
}

#[tokio::test]
#[ignore = "needs Redis"]
async fn a_redis_write_waits_for_a_promotion_and_stays_with_it() {
    let old = RedisServer::start().await;
    old.command(&["SET", "n", "0"]).await;
    let new = RedisServer::builder().replica_of(&old).start().await;
    let node = |server: &RedisServer| Redis::new(server.url()).unwrap();
    let cluster = Cluster::builder("orders")
        .shard("a", node(&old))
        .replica("a", node(&new));
    let cluster = cluster
        .timeout(DEADLINE)
        .failover_window(DEADLINE)
        .build()
        .unwrap();
    cluster.probe_now().await;
    old.kill();
    sleep(SHORT).await;
    let add = || {
        cluster
            .key(&1)
            .write(|mut db| async move { db.incr::<_, _, i64>("n", 1).await })
    };
    let promote = async {
        sleep(SHORT * 3).await;
        new.command(&["REPLICAOF", "NO", "ONE"]).await;
    };
    assert_eq!(tokio::join!(add(), promote).0.unwrap(), 1);
    old.restart().await;
    cluster.probe_now().await;
    assert_eq!(add().await.unwrap(), 2);
}

#[tokio::test]
#[ignore = "needs Postgres"]
async fn an_instance_that_saw_no_failover_gives_the_former_primary_no_write() {
    let old = server().await;
    let new = PostgresServer::builder().standby_of(&old).start().await;
    let far = new.proxy().await;
    let urls = [old.url(), new.url_via(&far)];
    let seldom = || PeriodicPolicy::new(options().probe_interval(NEVER));
    let instance = || builder(&urls).health(seldom()).failover_window(DEADLINE);
    let quiet = labelled(instance()).await;
    new.catch_up_with(&old).await;
    old.kill();
    new.promote().await;
    old.restart().await;
    far.delay_replies(SHORT / 10);

    let add = |db| sqlx::query("insert into t values (1)").execute(db);
    quiet.key(&1).transaction(|tx| insert(tx, 1)).await.unwrap();
    instance()
        .build()
        .unwrap()
        .key(&1)
        .write(add)
        .await
        .unwrap();
    assert_eq!([old.sql(COUNT).await, new.sql(COUNT).await], ["0", "2"]);
}

#[tokio::test]
#[ignore = "needs Postgres"]
async fn a_url_with_several_hosts_does_not_go_back_to_the_former_primary() {
    let old = server().await;
    let new = PostgresServer::builder().standby_of(&old).start().await;
    let hosts = format!(":{},127.0.0.1:{}/", old.port(), new.port());
    let url = old.url().replace(&format!(":{}/", old.port()), &hosts);
    let cluster = builder(&[url + "?target_session_attrs=read-write"]);
    let cluster = labelled(cluster.failover_window(DEADLINE)).await;
    new.catch_up_with(&old).await;
    old.kill();
    new.promote().await;
    let add = |_| cluster.key(&1).transaction(|tx| insert(tx, 1));
    add(0).await.unwrap();
    old.restart().await;
    join_all((0..8).map(add))
        .await
        .into_iter()
        .for_each(Result::unwrap);
    assert_eq!([old.sql(COUNT).await, new.sql(COUNT).await], ["0", "9"]);
}
