//! Which failed writes may have been applied, by what the server then holds.

use shardis::{
    ErrorKind,
    redis::{
        Lease,
        redis::{self, AsyncCommands, RedisResult, Script},
    },
};
use shardis_harness::RedisServer;

use super::node;
use crate::support::*;

async fn script(mut db: Lease, text: &str) -> RedisResult<()> {
    Script::new(text).invoke_async(&mut db).await
}

async fn fail(mut db: Lease, way: &str) -> RedisResult<()> {
    let mut pipeline = redis::pipe();
    match way {
        "refused" => db.lpush("text", 1).await,
        "read, refused" => db.get::<_, ()>("text").await.and(db.lpush("text", 1).await),
        "written, refused" => db
            .set::<_, _, ()>("k", 1)
            .await
            .and(db.lpush("text", 1).await),
        "written, misread" => db.set::<_, _, i64>("k", 1).await.map(drop),
        "pipeline" => {
            pipeline
                .set("k", 1)
                .lpush("text", 1)
                .exec_async(&mut db)
                .await
        }
        "pipeline, all refused" => pipeline.get("k").lpush("text", 1).exec_async(&mut db).await,
        "transaction" => {
            pipeline
                .atomic()
                .set("k", 1)
                .lpush("text", 1)
                .exec_async(&mut db)
                .await
        }
        "transaction, aborted" => {
            pipeline
                .atomic()
                .set("k", 1)
                .cmd("NOPE")
                .exec_async(&mut db)
                .await
        }
        "dedicated" => {
            pipeline
                .set("k", 1)
                .lpush("text", 1)
                .exec_async(&mut db.dedicated().await?)
                .await
        }
        "script" => {
            script(
                db,
                "redis.call('SET', 'k', 1) redis.call('LPUSH', 'text', 1)",
            )
            .await
        }
        _ => script(db, "this is no Lua").await,
    }
}

#[tokio::test]
#[ignore = "needs Redis"]
async fn a_failed_write_is_unknown_just_when_some_of_it_was_applied() {
    let server = RedisServer::start().await;
    server.command(&["SET", "text", "not a list"]).await;
    let cluster = probed([node(&server)]).await;
    for way in [
        "refused",
        "read, refused",
        "written, refused",
        "written, misread",
        "pipeline",
        "pipeline, all refused",
        "transaction",
        "transaction, aborted",
        "dedicated",
        "script",
        "script that does not compile",
    ] {
        let error = cluster.key(&1).write(|db| fail(db, way)).await.unwrap_err();
        let expected = match &*server.command(&["DEL", "k"]).await {
            "1" => ErrorKind::OutcomeUnknown,
            _ => ErrorKind::Query,
        };
        assert_eq!(error.kind(), expected, "{way}: {error}");
    }
    assert_never_blamed(&cluster, "a");
}

#[tokio::test]
#[ignore = "needs Redis"]
async fn a_pipeline_that_runs_out_of_memory_offers_its_keys_again_only_if_none_went_in() {
    let server = RedisServer::start().await;
    let used: usize = server.info("used_memory").await.parse().unwrap();
    let limit = (used + 3_000_000).to_string();
    server
        .command(&["CONFIG", "SET", "maxmemory", &limit])
        .await;
    let (cluster, value) = (probed([node(&server)]).await, &"v".repeat(100_000));
    for (keys, offered) in [(0..100, 0), (100..200, 100)] {
        let write = cluster
            .keys(keys.clone())
            .write(|mut db, keys: Vec<i64>| async move {
                let mut pipeline = redis::pipe();
                keys.iter().for_each(|key| _ = pipeline.set(key, value));
                pipeline.exec_async(&mut db).await
            });
        let error = write.await.unwrap_err();
        assert_says(&error, "OOM");
        assert_eq!(error.coverage().unwrap().unserved(keys).len(), offered);
        server.command(&["CONFIG", "SET", "maxmemory", "1"]).await;
    }
    assert_eq!(server.command(&["EXISTS", "0", "100"]).await, "1");
}
