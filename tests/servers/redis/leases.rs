//! The redis crate's own ways of calling, on a lease.

use shardis::redis::redis::{self, AsyncCommands, RedisError, Script};
use shardis_harness::{RedisServer, eventually};

use super::{get, node, set};
use crate::support::*;

#[tokio::test]
#[ignore = "needs Redis"]
async fn pipelines_and_scripts_work_in_a_spawned_task() {
    let server = RedisServer::start().await;
    let cluster = probed([node(&server)]).await;
    let task = tokio::spawn(async move {
        let script = &Script::new("return redis.call('INCRBY', KEYS[1], ARGV[1])");
        let call = cluster.key(&1).write(|mut db| async move {
            let mut pipeline = redis::pipe();
            pipeline.incr("n", 1).ignore().incr("n", 1);
            let (plain,): (i64,) = pipeline.query_async(&mut db).await?;
            let (atomic,): (i64,) = pipeline.atomic().query_async(&mut db).await?;
            let scripted: i64 = script.key("n").arg(10).invoke_async(&mut db).await?;
            Ok([plain, atomic, scripted])
        });
        call.await
    });
    assert_eq!(task.await.unwrap().unwrap(), [2, 4, 14]);
}

#[tokio::test]
#[ignore = "needs Redis"]
async fn a_wrong_type_on_either_side_is_the_callers_error() {
    let server = RedisServer::start().await;
    let cluster = probed([node(&server)]).await;
    server.command(&["RPUSH", "list", "x"]).await;
    let error = get(&cluster, "list").await.unwrap_err();
    assert_kind!(error, Query);
    let cause = error.driver_error::<RedisError>().unwrap();
    assert_eq!(cause.code(), Some("WRONGTYPE"));

    let call = cluster.key(&1);
    let number = call.read(|mut db| async move { db.lindex::<_, i64>("list", 0).await });
    assert_kind!(number.await.unwrap_err(), Query);
    assert_never_blamed(&cluster, "a");
}

#[tokio::test]
#[ignore = "needs Redis"]
async fn a_reply_may_take_longer_than_the_drivers_own_timeout() {
    let server = RedisServer::start().await;
    let cluster = probed([node(&server)]).await;
    let call = cluster.key(&1).write(|mut db| async move {
        let mut sleep = redis::cmd("DEBUG");
        sleep.arg("SLEEP").arg(0.7).query_async(&mut db).await
    });
    let reply: String = call.await.unwrap();
    assert_eq!(reply, "OK");
}

#[tokio::test]
#[ignore = "needs Redis"]
async fn blocked_calls_are_limited_and_hold_up_no_other() {
    let server = RedisServer::start().await;
    let cluster = probed([node(&server).dedicated_connections(1)]).await;
    let pop = cluster.key(&1).write(|db| async move {
        let mut own = db.dedicated().await?;
        own.blpop::<_, [String; 2]>("jobs", 0.0).await
    });
    let push = async {
        let blocked = async || server.info("blocked_clients").await == "1";
        eventually("the pop blocks", blocked).await;
        let second = cluster
            .key(&1)
            .timeout(SHORT * 20)
            .write(|db| db.dedicated());
        let error = second.await.unwrap_err();
        assert_kind!(error, Overloaded);
        assert_says(&error, "all dedicated connections are in use");
        assert_never_blamed(&cluster, "a");
        let call = cluster.key(&1);
        let push = call.write(|mut db| async move { db.rpush::<_, _, ()>("jobs", "j").await });
        push.await.unwrap();
    };
    let (popped, ()) = promptly(async { tokio::join!(pop, push) }).await;
    assert_eq!(popped.unwrap(), ["jobs", "j"]);
}

#[tokio::test]
#[ignore = "needs Redis"]
async fn watch_sees_another_calls_write() {
    let server = RedisServer::start().await;
    let cluster = &probed([node(&server)]).await;
    for (disturbed, left) in [(true, "theirs"), (false, "ours")] {
        let call = cluster.key(&1).write(|db| async move {
            let mut own = db.dedicated().await?;
            redis::cmd("WATCH").arg("k").exec_async(&mut own).await?;
            if disturbed {
                set(cluster, "k", "theirs").await.unwrap();
            }
            let mut transaction = redis::pipe();
            transaction.atomic().set("k", "ours");
            transaction.query_async::<Option<()>>(&mut own).await
        });
        assert_eq!(call.await.unwrap().is_none(), disturbed);
        assert_eq!(server.command(&["GET", "k"]).await, left);
    }
}

#[tokio::test]
#[ignore = "needs Redis"]
async fn no_state_passes_from_one_call_to_the_next() {
    let server = RedisServer::start().await;
    let cluster = probed([node(&server)]).await;
    set(&cluster, "k", "v").await.unwrap();
    let careless = cluster.key(&1).write(|mut db| async move {
        redis::cmd("SELECT").arg(1).exec_async(&mut db).await?;
        let there: bool = db.exists("k").await?;
        redis::cmd("MULTI").exec_async(&mut db).await?;
        Ok(there)
    });
    assert!(!careless.await.unwrap());
    assert_eq!(get(&cluster, "k").await.unwrap().unwrap(), "v");
}

#[tokio::test]
#[ignore = "needs Redis"]
async fn wait_never_vouches_for_writes_on_another_connection() {
    let server = RedisServer::start().await;
    let cluster = probed([node(&server)]).await;
    let call = cluster.key(&1).write(|mut db| async move {
        let () = db.set("k", "v").await?;
        redis::cmd("WAIT").arg(0).arg(0).exec_async(&mut db).await
    });
    assert_says(call.await.unwrap_err(), "call dedicated()");
}
