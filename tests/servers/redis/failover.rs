//! Sentinels, moving names, limited rights, Redis Cluster and proxies.

use std::time::Duration;

use shardis::{
    Cluster, HealthProbe, HealthStatus, PeriodicPolicy, ProbeStatus, ReadPreference,
    config::TopologyFile,
    redis::{Redis, redis},
};
use shardis_harness::{RedisGroup, RedisServer, eventually};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpListener,
    time::sleep,
};

use super::{get, node, node_at, set};
use crate::support::*;

fn pair(first: Redis, second: Redis) -> Cluster<Redis> {
    let builder = Cluster::builder("orders")
        .shard("a", first)
        .replica("a", second);
    builder
        .health(PeriodicPolicy::new(options()))
        .build()
        .unwrap()
}

async fn until_written(cluster: &Cluster<Redis>, value: &str) {
    eventually("a write succeeds", async || {
        set(cluster, "k", value).await.is_ok()
    })
    .await;
}

/// The role of the server that a read goes to.
async fn role(cluster: &Cluster<Redis>, preference: ReadPreference) -> Option<String> {
    let read = cluster
        .key(&1)
        .read_preference(preference)
        .read(|mut db| async move {
            redis::cmd("INFO")
                .arg("replication")
                .query_async::<redis::InfoDict>(&mut db)
                .await
        });
    read.await.ok()?.get("role")
}

#[tokio::test]
#[ignore = "needs Redis"]
async fn a_planned_switch_is_heard_of_as_soon_as_a_sentinel_knows() {
    let group = RedisGroup::start().await;
    let file = format!(
        "[clusters.orders]\nshards = [{{ id = 'a', url = '{}' }}]",
        group.url(2)
    );
    let cluster: Cluster<Redis> = file
        .parse::<TopologyFile>()
        .unwrap()
        .build("orders")
        .unwrap();
    assert_eq!(
        role(&cluster, ReadPreference::default()).await.unwrap(),
        "master"
    );
    group.until_following(1).await;
    let is_replica = async || {
        role(&cluster, ReadPreference::PreferReplica)
            .await
            .as_deref()
            == Some("slave")
    };
    eventually("a read goes to the replica", is_replica).await;

    let [old, new] = group.servers();
    group.sentinels()[1]
        .command(&["SENTINEL", "FAILOVER", RedisGroup::NAME])
        .await;
    // Left to the sentinels, the old one would take writes for 8 s more.
    let mut number = 0;
    let has_moved = async || {
        set(&cluster, "k", "new").await.unwrap();
        new.info("role").await == "master"
            && new
                .command(&[
                    "EVAL",
                    "redis.call('SELECT', 2) return redis.call('GETDEL', 'k')",
                    "0",
                ])
                .await
                == "new"
    };
    while !has_moved().await {
        number += 1;
        assert!(number < 3000 && old.info("role").await == "master");
        sleep(Duration::from_millis(10)).await;
    }
    assert_eq!(old.info("role").await, "master");
    assert_never_blamed(&cluster, "a");
}

#[tokio::test]
#[ignore = "needs Redis"]
async fn reads_go_on_and_writes_follow_when_a_sentinel_and_the_primary_are_lost() {
    for is_frozen in [false, true] {
        let group = RedisGroup::start().await;
        let cluster = probed([node_at(group.url(0))]).await;
        set(&cluster, "k", "before").await.unwrap();
        let [old, new] = group.servers();
        eventually("it is copied", async || {
            new.command(&["GET", "k"]).await == "before"
        })
        .await;
        group.until_following(1).await;
        sleep(SHORT * 12).await;
        group.sentinels()[0].kill();
        if is_frozen {
            old.freeze();
        } else {
            old.kill();
            assert_eq!(get(&cluster, "k").await.unwrap().unwrap(), "before");
        }
        cluster.probe_now().await;
        assert!(report(&cluster, "a").status().serves());
        until_written(&cluster, "after").await;
        assert_eq!(new.command(&["GET", "k"]).await, "after");
    }
}

#[tokio::test]
#[ignore = "needs Redis"]
async fn sentinels_have_their_own_login_and_tls() {
    let group = RedisGroup::start_with_tls().await;
    let (url, sentinel) = (group.url(0), &group.sentinels()[0]);
    let secure = |url: &str| {
        node_at(url)
            .sentinel_tls(true)
            .tls_root_certificate(sentinel.ca_path())
    };
    let bare = url.split('?').next().unwrap();
    let right = secure(bare).sentinel_login("default", RedisGroup::SENTINEL_PASSWORD);
    set(&probed([right]).await, "k", "v").await.unwrap();

    for (wrong, cause) in [
        (secure(bare), "NOAUTH"),
        (secure(&url.replace("/shard/", "/other/")), "No such master"),
    ] {
        let outcome = wrong.probe().await;
        assert_eq!(outcome.status(), ProbeStatus::Misconfigured);
        assert_says(outcome.description(), cause);
    }
    assert_says(
        Redis::new("redis+sentinel://s1,s2").unwrap_err(),
        "the primary's name",
    );
}

#[tokio::test]
#[ignore = "needs Redis"]
async fn writes_follow_a_name_that_moves_after_a_probe_has_seen_the_demotion() {
    let (old, new) = tokio::join!(RedisServer::start(), RedisServer::start());
    let replica = RedisServer::builder().replica_of(&new).start().await;
    let name = old.proxy().await;
    let cluster = pair(node_at(old.url_via(&name)), node(&replica));
    set(&cluster, "k", "before").await.unwrap();

    old.command(&["REPLICAOF", "127.0.0.1", &new.port().to_string()])
        .await;
    cluster.probe_now().await;
    name.lead_to(new.port());
    until_written(&cluster, "after").await;
    assert_eq!(new.command(&["GET", "k"]).await, "after");
}

#[tokio::test]
#[ignore = "needs Redis"]
async fn a_promotion_is_followed_by_a_user_who_may_not_read_info() {
    let builder = RedisServer::builder().setting("user", "app on >pw ~* +@all -@dangerous");
    let old = builder.clone().start().await;
    let new = builder.replica_of(&old).start().await;
    let limited =
        |server: &RedisServer| node_at(format!("redis://app:pw@127.0.0.1:{}", server.port()));
    let cluster = pair(limited(&old), limited(&new));
    cluster.probe_now().await;
    old.kill();
    new.command(&["REPLICAOF", "NO", "ONE"]).await;
    until_written(&cluster, "after").await;
}

#[tokio::test]
#[ignore = "needs Redis"]
async fn reads_stay_with_the_new_primary_when_the_old_one_comes_back_empty() {
    let old = RedisServer::builder()
        .setting("appendonly", "no")
        .start()
        .await;
    old.command(&["SET", "k", "kept"]).await;
    let new = RedisServer::builder().replica_of(&old).start().await;
    let running = pair(node(&old), node(&new));
    running.probe_now().await;
    new.command(&["REPLICAOF", "NO", "ONE"]).await;
    old.kill();
    let _ = std::fs::remove_file(old.folder().join("dump.rdb"));
    old.restart().await;
    for cluster in [running, pair(node(&old), node(&new))] {
        cluster.probe_now().await;
        for preference in [ReadPreference::PreferPrimary, ReadPreference::Any].repeat(20) {
            let read = cluster.key(&1).read_preference(preference);
            let read = read.read(|mut db| async move {
                redis::cmd("GET")
                    .arg("k")
                    .query_async::<String>(&mut db)
                    .await
            });
            assert_eq!(read.await.unwrap(), "kept");
        }
    }
}

#[tokio::test]
#[ignore = "needs Redis"]
async fn a_redis_clusters_nodes_are_judged_by_its_state_and_its_replicas_answer() {
    let builder = RedisServer::builder()
        .setting("cluster-enabled", "yes")
        .setting("masterauth", RedisServer::PASSWORD);
    let (primary, replica) = tokio::join!(builder.clone().start(), builder.start());
    assert_says(
        node(&primary).probe().await.description(),
        "its cluster is down",
    );

    primary
        .command(&["CLUSTER", "ADDSLOTSRANGE", "0", "16383"])
        .await;
    let (id, nodes) = (
        primary.command(&["CLUSTER", "MYID"]).await,
        primary.command(&["CLUSTER", "NODES"]).await,
    );
    let bus = nodes.split(['@', ' ', ',']).nth(2).unwrap();
    replica
        .command(&[
            "CLUSTER",
            "MEET",
            "127.0.0.1",
            &primary.port().to_string(),
            bus,
        ])
        .await;
    eventually("it follows", async || {
        replica
            .try_command(&["CLUSTER", "REPLICATE", &id])
            .await
            .is_ok()
    })
    .await;
    until_written(&probed([node(&primary)]).await, "v").await;

    let cluster = build([node(&replica)], options());
    let is_read = async || get(&cluster, "k").await.is_ok_and(|value| value.is_some());
    eventually("the replica answers", is_read).await;
    assert_kind!(set(&cluster, "k", "w").await.unwrap_err(), ShardUnavailable);
}

#[tokio::test]
#[ignore = "needs Redis"]
async fn a_proxy_that_hangs_up_at_commands_with_no_key_serves() {
    let server = RedisServer::builder().no_password().start().await;
    let (listener, target) = (
        TcpListener::bind("127.0.0.1:0").await.unwrap(),
        server.port(),
    );
    let url = format!("redis://{}", listener.local_addr().unwrap());
    let relay = move |mut client: tokio::net::TcpStream| async move {
        let mut server = tokio::net::TcpStream::connect(("127.0.0.1", target)).await?;
        let ((mut requests, mut to_client), (mut replies, mut to_server)) =
            (client.split(), server.split());
        let forward = async {
            let mut buffer = [0; 4096];
            loop {
                let count = requests.read(&mut buffer).await?;
                let text = String::from_utf8_lossy(&buffer[..count]);
                if count == 0
                    || ["INFO", "CLIENT", "HELLO", "MULTI"]
                        .iter()
                        .any(|it| text.contains(it))
                {
                    return std::io::Result::Ok(0);
                }
                to_server.write_all(&buffer[..count]).await?;
            }
        };
        tokio::select! {
            ended = forward => ended,
            ended = tokio::io::copy(&mut replies, &mut to_client) => ended,
        }
    };
    tokio::spawn(async move {
        while let Ok((client, _)) = listener.accept().await {
            tokio::spawn(relay(client));
        }
    });
    let cluster = probed([node_at(url)]).await;
    set(&cluster, "k", "v").await.unwrap();
    assert_eq!(get(&cluster, "k").await.unwrap().unwrap(), "v");
    assert_eq!(report(&cluster, "a").status(), HealthStatus::Healthy);
}
