//! The conformance suite, from a URL, from the application's client, and on Valkey.

use futures::{Stream, stream};
use shardis::redis::{
    Lease, Redis,
    redis::{self, AsyncCommands, Client, RedisError, RedisResult},
};
use shardis_harness::{RedisServer, Server};

use crate::{
    conformance::{POOL, Store},
    support::NEVER,
};

/// The client speaks RESP3, so that the suite covers both protocols.
struct RedisStore<const FROM_CLIENT: bool, const VALKEY: bool = false>(RedisServer);

impl<const FROM_CLIENT: bool, const VALKEY: bool> Store for RedisStore<FROM_CLIENT, VALKEY> {
    type Backend = Redis;

    const PASSWORD: &str = RedisServer::PASSWORD;
    const WRONG_PASSWORD: &str = "WRONGPASS";

    async fn start() -> Self {
        let builder = RedisServer::builder();
        let server = if VALKEY { builder.valkey() } else { builder }
            .start()
            .await;
        server.command(&["SET", "text", "not a list"]).await;
        Self(server)
    }

    fn server(&self) -> &Server {
        &self.0
    }

    async fn stalled(&self) -> usize {
        self.0.info("blocked_clients").await.parse().unwrap()
    }

    fn node_at(port: u16, password: &str) -> Redis {
        let url = format!("redis://:{password}@127.0.0.1:{port}");
        let node = if FROM_CLIENT {
            Redis::from_client(Client::open(url + "?protocol=resp3").unwrap())
        } else {
            Redis::new(url).unwrap()
        };
        // Calls past this limit give up after a while, so it is above any scenario's concurrency.
        let node = node.dedicated_connections(POOL.max(50));
        node.connect_timeout(NEVER).degraded_after(NEVER)
    }

    async fn add(mut db: Lease, note: &str) -> RedisResult<()> {
        db.rpush("notes", note).await
    }

    async fn add_and_blunder(mut db: Lease, note: &str) -> RedisResult<()> {
        let mut both = redis::pipe();
        both.rpush("notes", note)
            .rpush("text", note)
            .exec_async(&mut db)
            .await
    }

    async fn notes(mut db: Lease) -> RedisResult<Vec<String>> {
        db.lrange("notes", 0, -1).await
    }

    fn endless(db: Lease) -> impl Stream<Item = RedisResult<String>> + Send {
        stream::try_unfold(db, |mut db| async move {
            let note: String = db.lindex("notes", 0).await?;
            Ok(Some((note, db)))
        })
    }

    async fn stall(mut db: Lease) -> RedisResult<()> {
        db.blpop("nothing", 0.0).await
    }

    async fn blunder(mut db: Lease) -> RedisResult<()> {
        db.lrange("text", 0, -1).await
    }

    fn is_blunder(error: &RedisError) -> bool {
        error.code() == Some("WRONGTYPE")
    }
}

mod from_url {
    crate::conformance::suite!(super::RedisStore<false>, "needs Redis");
}

mod from_client {
    crate::conformance::suite!(super::RedisStore<true>, "needs Redis");
}

mod valkey {
    crate::conformance::suite!(super::RedisStore<false, true>, "needs Valkey");
}
