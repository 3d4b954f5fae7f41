//! Which migrations a shard has had.

use std::time::Duration;

use futures::future::join_all;
use shardis::{
    Cluster, Error, ReadPreference, ShardId,
    config::FromConfig,
    postgres::{
        Postgres,
        sqlx::{self, migrate::Migrator},
    },
    sqlite::Sqlite,
};

const APPLIED: &str = "select version, checksum, success from _sqlx_migrations order by version";

/// A row of sqlx's table of migrations: the version, the file's checksum, and whether it ended.
pub(crate) type Applied = (i64, Vec<u8>, bool);

/// A store that sqlx can migrate.
pub(crate) trait Sql: FromConfig<Error = sqlx::Error> {
    fn applied(db: Self::Lease) -> impl Future<Output = sqlx::Result<Vec<Applied>>> + Send;

    fn migrate(db: Self::Lease, all: &Migrator) -> impl Future<Output = sqlx::Result<()>> + Send;
}

macro_rules! sql {
    ($($store:ty: $is_missing:expr),+) => {$(
        impl Sql for $store {
            async fn applied(db: Self::Lease) -> sqlx::Result<Vec<Applied>> {
                let is_missing: fn(&dyn sqlx::error::DatabaseError) -> bool = $is_missing;
                match sqlx::query_as(APPLIED).fetch_all(db).await {
                    Err(sqlx::Error::Database(error)) if is_missing(&*error) => Ok(Vec::new()),
                    rows => rows,
                }
            }

            async fn migrate(db: Self::Lease, all: &Migrator) -> sqlx::Result<()> {
                db.migrate(all).await
            }
        }
    )+};
}

sql! {
    Postgres: |error| error.code().as_deref() == Some("42P01"),
    Sqlite: |error| error.message().starts_with("no such table")
}

/// Asks each shard's primary by itself, so that one's error hides no other's answer.
pub(crate) async fn of_all<B: Sql>(
    cluster: &Cluster<B>,
    timeout: Duration,
) -> Vec<(ShardId, Result<Vec<Applied>, Error>)> {
    let health = cluster.health();
    let of_one = async |id: &ShardId| {
        let query = cluster.shards([id]).timeout(timeout);
        let query = query.read_preference(ReadPreference::PrimaryOnly);
        let answer = query.rows(B::applied).await;
        (id.clone(), answer.map(|answer| answer.into_parts().0))
    };
    join_all(health.shards().iter().map(|shard| of_one(shard.id()))).await
}

/// The last version, or `none`.
pub(crate) fn latest(applied: &[Applied]) -> String {
    applied.last().map_or("none".into(), |it| it.0.to_string())
}
