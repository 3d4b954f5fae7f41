//! Point reads and a top-20 on four Redis servers, through shardis and the bare driver.

use std::sync::Arc;

use futures::future::{join_all, try_join_all};
use shardis::Cluster;
use shardis::redis::Redis;
use shardis::redis::redis::aio::{ConnectionLike, MultiplexedConnection};
use shardis::redis::redis::{self, AsyncConnectionConfig, Client, IntoConnectionInfo, RedisResult};
use shardis_harness::RedisServer;

use crate::orders::{self, Key, Order, SHARDS, TOP, largest};
use crate::reads::{CASES, OF_BARE, PointReader, Reader, Reads, Work};
use crate::runner::Comparison;

const ROWS_PER_SHARD: usize = 25_000;
/// A sorted set of `"<id> <note>"`, scored by total.
const BY_TOTAL: &str = "by-total";

pub(crate) async fn run() {
    let (servers, keys) = start(ROWS_PER_SHARD).await;
    for (work, clients) in CASES {
        let comparison = comparison(&servers, &keys, work, clients).await;
        comparison.run().await;
    }
}

pub(crate) async fn loader() {
    let servers = join_all(SHARDS.map(|_| RedisServer::start())).await;
    loads(&servers, ROWS_PER_SHARD, 512).await.run().await;
}

/// `MGET` reads only strings, so here each order is one: `"<total> <note>"`.
async fn loads(servers: &[RedisServer], rows_per_shard: usize, clients: usize) -> Comparison {
    let keys = orders::place(&cluster(servers), rows_per_shard);
    let mut bare = Bare(join_all(servers.iter().map(connect)).await);
    for (shard, db) in bare.0.iter_mut().enumerate() {
        let mut fill = redis::pipe();
        for (id, total, note) in orders::ids_on(&keys, shard).into_iter().map(orders::order) {
            fill.set(id, format!("{total} {note}"));
        }
        fill.exec_async(db).await.expect("store the orders");
    }
    let loader = cluster(servers).loader(
        |order: &Order| order.0,
        |mut db, ids| async move {
            let texts: Vec<String> = redis::cmd("MGET").arg(&ids).query_async(&mut db).await?;
            Ok(ids.into_iter().zip(texts).map(parse).collect())
        },
    );
    let reads = Reads::new(Work::PointRead, keys).await;
    reads
        .comparison("Redis loader,", clients)
        .timing_calls()
        .with("loader", reads.checked_points(vec![loader; clients]).await)
        .with_goal(
            "bare driver",
            reads.checked_points(vec![Get(bare); clients]).await,
            1.5,
        )
}

fn parse((id, text): (i64, String)) -> Order {
    let (total, note) = text.split_once(' ').expect("a total and a note");
    (id, total.parse().expect("a total"), note.to_owned())
}

#[derive(Clone)]
struct Get(Bare);

impl PointReader for Get {
    async fn point_read(&mut self, Key { id, shard }: Key) -> Order {
        let text = redis::cmd("GET")
            .arg(id)
            .query_async(&mut self.0.0[shard])
            .await;
        parse((id, text.expect("a bare point read")))
    }
}

/// Connects the contenders, and checks their rows.
async fn comparison(
    servers: &[RedisServer],
    keys: &Arc<[Key]>,
    work: Work,
    clients: usize,
) -> Comparison {
    let reads = Reads::new(work, keys.clone()).await;
    let shardis = reads.checked(vec![cluster(servers); clients]).await;
    let bare = Bare(join_all(servers.iter().map(connect)).await);
    let bare = reads.checked(vec![bare; clients]).await;
    reads
        .comparison("Redis", clients)
        .with("shardis", shardis)
        .with_goal("bare driver", bare, OF_BARE)
}

async fn start(rows_per_shard: usize) -> (Vec<RedisServer>, Arc<[Key]>) {
    let servers = join_all(SHARDS.map(|_| RedisServer::start())).await;
    let keys = orders::place(&cluster(&servers), rows_per_shard);
    for (shard, server) in servers.iter().enumerate() {
        let mut fill = redis::pipe();
        for (id, total, note) in orders::ids_on(&keys, shard).into_iter().map(orders::order) {
            fill.zadd(BY_TOTAL, format!("{id} {note}"), total);
            fill.hset(id, "total", total).hset(id, "note", note);
        }
        let filled = fill.exec_async(&mut connect(server).await).await;
        filled.expect("store the orders");
    }
    (servers, keys)
}

fn cluster(servers: &[RedisServer]) -> Cluster<Redis> {
    let node = |server: &RedisServer| Redis::new(server.url()).expect("a valid URL");
    let builder = orders::builder(servers.iter().map(node));
    builder.build().expect("a valid cluster")
}

/// As shardis connects. The driver's defaults would slow it with Nagle's algorithm and a timer.
async fn connect(server: &RedisServer) -> MultiplexedConnection {
    let info = server.url().into_connection_info().expect("a valid URL");
    let tcp = info.tcp_settings().clone().set_nodelay(true);
    let client = Client::open(info.set_tcp_settings(tcp)).expect("a client");
    let config = AsyncConnectionConfig::new().set_response_timeout(None);
    let connecting = client.get_multiplexed_async_connection_with_config(&config);
    connecting.await.expect("connect")
}

async fn point_read(db: &mut impl ConnectionLike, id: i64) -> RedisResult<Order> {
    let mut command = redis::cmd("HMGET");
    command.arg(id).arg("total").arg("note");
    let (total, note) = command.query_async(db).await?;
    Ok((id, total, note))
}

async fn top(db: &mut impl ConnectionLike) -> RedisResult<Vec<Order>> {
    let mut command = redis::cmd("ZREVRANGE");
    command.arg(BY_TOTAL).arg(0).arg(TOP - 1).arg("WITHSCORES");
    let members: Vec<(String, i64)> = command.query_async(db).await?;
    let order = |(member, total): (String, i64)| {
        let (id, note) = member.split_once(' ').expect("an id and a note");
        (id.parse().expect("an id"), total, note.to_owned())
    };
    Ok(members.into_iter().map(order).collect())
}

impl Reader for Cluster<Redis> {
    async fn point_read(&mut self, Key { id, .. }: Key) -> Order {
        let read = self
            .key(&id)
            .read(|mut db| async move { point_read(&mut db, id).await });
        read.await.expect("a point read through shardis")
    }

    async fn top(&mut self) -> Vec<Order> {
        let read = self.all().rows(|mut db| async move { top(&mut db).await });
        let (orders, _) = read.await.expect("a fan-out through shardis").into_parts();
        largest(orders)
    }
}

/// One connection to each shard, which all clients share.
#[derive(Clone)]
struct Bare(Vec<MultiplexedConnection>);

impl Reader for Bare {
    async fn point_read(&mut self, Key { id, shard }: Key) -> Order {
        let read = point_read(&mut self.0[shard], id);
        read.await.expect("a bare point read")
    }

    async fn top(&mut self) -> Vec<Order> {
        let shards = try_join_all(self.0.iter_mut().map(top)).await;
        largest(shards.expect("a bare fan-out").into_iter().flatten())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    #[ignore = "needs Redis"]
    async fn the_contenders_agree() {
        let (servers, keys) = start(500).await;
        comparison(&servers, &keys, Work::PointRead, 2).await;
        comparison(&servers, &keys, Work::Top, 2).await;
        loads(&servers, 500, 2).await;
    }
}
