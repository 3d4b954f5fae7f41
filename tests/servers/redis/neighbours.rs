//! One caller harms no other.

use futures::future::join_all;
use shardis::{
    HealthProbe, ProbeStatus,
    redis::redis::{self, AsyncCommands, Script},
};
use shardis_harness::{RedisServer, eventually};

use super::{get, node, node_at, set};
use crate::support::*;

#[tokio::test]
#[ignore = "needs Redis"]
async fn reads_go_on_while_a_write_is_held_and_the_primary_is_not_healthy() {
    let server = RedisServer::start().await;
    let cluster = probed([node(&server)]).await;
    set(&cluster, "k", "old").await.unwrap();
    server
        .command(&["CLIENT", "PAUSE", "3600000", "WRITE"])
        .await;
    let meanwhile = async {
        eventually("it is held", async || {
            server.info("blocked_clients").await == "1"
        })
        .await;
        assert_eq!(promptly(get(&cluster, "k")).await.unwrap().unwrap(), "old");
        assert_says(
            node(&server).probe().await.description(),
            "writes are paused",
        );
        server.command(&["CLIENT", "UNPAUSE"]).await;
    };
    tokio::join!(set(&cluster, "k", "new"), meanwhile)
        .0
        .unwrap();

    server
        .command(&["CONFIG", "SET", "min-replicas-to-write", "1"])
        .await;
    let outcome = node(&server).probe().await;
    assert_eq!(outcome.status(), ProbeStatus::Degraded);
    assert_says(outcome.description(), "it takes no writes: NOREPLICAS");
}

#[tokio::test]
#[ignore = "needs Redis"]
async fn reads_do_not_queue_behind_a_reply_that_takes_long_to_come() {
    let server = RedisServer::start().await;
    let proxy = server.proxy().await;
    let cluster = probed([node_at(server.url_via(&proxy))]).await;
    get(&cluster, "k").await.unwrap();
    proxy.forget_open();
    let later = async {
        tokio::time::sleep(SHORT * 11).await;
        promptly(get(&cluster, "k")).await.unwrap();
    };
    tokio::select! {
        ended = get(&cluster, "huge") => panic!("{ended:?}"),
        () = later => {}
    }
}

#[tokio::test]
#[ignore = "needs Redis"]
async fn an_error_that_is_not_text_fails_only_its_caller() {
    let server = RedisServer::start().await;
    let cluster = &probed([node(&server)]).await;
    let script = &Script::new(r"return redis.error_reply('bad \255')");
    let call = async |number: usize| match number % 3 {
        0 => set(cluster, "k", "v").await.unwrap(),
        odd => {
            let read = cluster.key(&1).read(|mut db| async move {
                match odd {
                    1 => {
                        redis::cmd("XPENDING")
                            .arg(&b"\xff"[..])
                            .arg("g")
                            .exec_async(&mut db)
                            .await
                    }
                    _ => script.invoke_async(&mut db).await,
                }
            });
            assert_kind!(read.await.unwrap_err(), Query);
        }
    };
    join_all((0..60).map(call)).await;
    assert_never_blamed(cluster, "a");
}

#[tokio::test]
#[ignore = "needs Redis"]
async fn calls_that_need_a_connection_of_their_own_wait_their_turn() {
    let server = RedisServer::start().await;
    let cluster = &probed([node(&server)]).await;
    let watch = |key: usize| {
        cluster.key(&1).write(move |mut db| async move {
            redis::cmd("WATCH").arg(key).exec_async(&mut db).await?;
            db.set::<_, _, ()>(key, 1).await
        })
    };
    assert!(
        join_all((0..100).map(watch))
            .await
            .iter()
            .all(Result::is_ok)
    );
}

#[tokio::test]
#[ignore = "needs Redis"]
async fn a_script_that_answers_as_a_sick_server_would_has_written_and_ejects_nothing() {
    let server = RedisServer::start().await;
    let cluster = probed([node(&server)]).await;
    let own = [
        "BUSY lock is held",
        "DENIED over quota",
        "LOADING cache is warming",
        "NOPERM not yours",
    ];
    let replies = own.map(|text| format!("return redis.error_reply('{text}')"));
    let others = [
        "return redis.status_reply('QUEUED')",
        "local t = {} for _ = 1, 110 do t = {t} end return t",
    ];
    for reply in replies.iter().map(String::as_str).chain(others) {
        let script = &Script::new(&format!("redis.call('INCR', 'n') {reply}"));
        for _ in 0..3 {
            let write = cluster
                .key(&1)
                .write(|mut db| async move { script.invoke_async::<_, i64>(&mut db).await });
            assert_kind!(write.await.unwrap_err(), OutcomeUnknown);
        }
    }
    assert_eq!(get(&cluster, "n").await.unwrap().unwrap(), "18");
    assert_never_blamed(&cluster, "a");
}
