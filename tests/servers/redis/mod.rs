//! Redis, on real servers.

mod conformance;
mod connecting;
mod failover;
mod groups;
mod leases;
mod neighbours;
mod outcomes;
mod probes;

use shardis::{
    Cluster, Error,
    redis::{Redis, redis::AsyncCommands},
};
use shardis_harness::RedisServer;

use crate::support::NEVER;

fn node_at(url: impl AsRef<str>) -> Redis {
    let node = Redis::new(url).unwrap();
    node.connect_timeout(NEVER).degraded_after(NEVER)
}

fn node(server: &RedisServer) -> Redis {
    node_at(server.url())
}

async fn get(cluster: &Cluster<Redis>, key: &str) -> Result<Option<String>, Error> {
    let call = cluster.key(&1);
    call.read(|mut db| async move { db.get(key).await }).await
}

async fn set(cluster: &Cluster<Redis>, key: &str, value: &str) -> Result<(), Error> {
    let call = cluster.key(&1);
    let write = call.write(|mut db| async move { db.set(key, value).await });
    write.await
}
