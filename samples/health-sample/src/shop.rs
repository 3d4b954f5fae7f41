//! The application: every query that the sample runs through shardis.

use std::time::Duration;

use futures::future::join_all;
use shardis::sqlite::{Sqlite, sqlx};
use shardis::{Availability, Cluster, Coverage, Error, ShardId};

use crate::orders::{self, Order, Sales};
use crate::store::Store;

/// An availability mode, and its name on the screen.
pub(crate) struct Mode {
    pub(crate) name: String,
    availability: Availability,
}

impl Mode {
    pub(crate) fn best_effort() -> Self {
        Self {
            name: "best-effort".into(),
            availability: Availability::best_effort(),
        }
    }

    pub(crate) fn strict() -> Self {
        Self {
            name: "strict".into(),
            availability: Availability::strict(),
        }
    }

    pub(crate) fn count(shards: usize) -> Self {
        Self {
            name: format!("at least {shards}"),
            availability: Availability::at_least(shards),
        }
    }

    pub(crate) fn percent(share: u32) -> Self {
        let availability = Availability::at_least_percent(share);
        Self {
            name: format!("at least {share}%"),
            availability,
        }
    }
}

/// What came of asking all shards for their sales in one mode.
pub(crate) struct Reply {
    pub(crate) mode: String,
    pub(crate) result: Result<(Sales, Coverage), Error>,
}

/// Asks for the sales of all shards once in each mode, all at the same time.
pub(crate) async fn sales<S: Store>(cluster: &Cluster<S>, modes: &[Mode]) -> Vec<Reply> {
    join_all(modes.iter().map(|mode| async {
        let answer = cluster
            .all()
            .availability(mode.availability)
            .read(S::sales)
            .await;
        let result = answer.map(|answer| {
            let (by_shard, coverage) = answer.into_parts();
            (by_shard.into_iter().map(|(_, sales)| sales).sum(), coverage)
        });
        Reply {
            mode: mode.name.clone(),
            result,
        }
    }))
    .await
}

/// Lists the orders of all shards, by id.
pub(crate) async fn list(
    cluster: &Cluster<Sqlite>,
    availability: Availability,
) -> Result<(Vec<Order>, Coverage), Error> {
    const LIST: &str = "select id, cents from shardis_health_sample";
    let answer = cluster
        .all()
        .availability(availability)
        .rows(|db| sqlx::query_as::<_, (i64, i64)>(LIST).fetch_all(db))
        .await?;
    let (mut rows, coverage) = answer.into_parts();
    rows.sort_unstable();
    let orders = rows.into_iter().map(|(id, cents)| Order { id, cents });
    Ok((orders.collect(), coverage))
}

/// Reads one order's price from the shard that owns it.
pub(crate) async fn price<S: Store>(cluster: &Cluster<S>, id: i64) -> Result<i64, Error> {
    cluster.key(&id).read(|db| S::price(db, id)).await
}

/// As [`price`], but it keeps its connection for `hold`, as a slow query would on any machine.
pub(crate) async fn slow_price(
    cluster: &Cluster<Sqlite>,
    id: i64,
    hold: Duration,
    timeout: Duration,
) -> Result<i64, Error> {
    let read = cluster.key(&id).timeout(timeout).read(|db| async move {
        tokio::time::sleep(hold).await;
        Sqlite::price(db, id).await
    });
    read.await
}

/// Writes to `shard` the orders that it owns.
pub(crate) async fn fill<S: Store>(cluster: &Cluster<S>, shard: &ShardId) -> Result<(), Error> {
    let orders = orders::owned_by(cluster, shard);
    let write = cluster
        .shards([shard.as_str()])
        .write(|db| S::fill(db, &orders));
    write.await.map(drop)
}

/// Drops the table from `shard`. It tries even an unhealthy one, which may have just come back.
pub(crate) async fn clear<S: Store>(cluster: &Cluster<S>, shard: &ShardId) -> Result<(), Error> {
    let write = cluster
        .shards([shard.as_str()])
        .ignore_health()
        .write(S::clear);
    write.await.map(drop)
}
