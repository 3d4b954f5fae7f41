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

    /// Of a node's address, the part that names what the migrator locks.
    fn database(address: &str) -> &str;
}

/// The first schema of the `search_path` if that is missing, and whether the table is in the schema
/// where sqlx would make it. One further down the path is another shard's.
const HOME: &str = r#"select case when first not in ('', '$user', '"$user"')
        and coalesce(current_schema(), '') not in (lower(first), btrim(first, '"')) then first end,
    to_regclass(quote_ident(current_schema()) || '._sqlx_migrations') is not null
    from btrim(split_part(current_setting('search_path'), ',', 1)) as first"#;

impl Sql for Postgres {
    async fn applied(mut db: Self::Lease) -> sqlx::Result<Vec<Applied>> {
        let home: (Option<String>, bool) = sqlx::query_as(HOME).fetch_one(&mut *db).await?;
        match home {
            (Some(schema), _) => Err(sqlx::Error::InvalidArgument(format!(
                "the schema {schema} does not exist, or may not be used; create it first"
            ))),
            (None, true) => sqlx::query_as(APPLIED).fetch_all(db).await,
            (None, false) => Ok(Vec::new()),
        }
    }

    async fn migrate(db: Self::Lease, all: &Migrator) -> sqlx::Result<()> {
        db.migrate(all).await
    }

    fn database(address: &str) -> &str {
        address.split_once(" (").map_or(address, |(it, _)| it)
    }
}

impl Sql for Sqlite {
    async fn applied(db: Self::Lease) -> sqlx::Result<Vec<Applied>> {
        match sqlx::query_as(APPLIED).fetch_all(db).await {
            Err(sqlx::Error::Database(error)) if error.message().starts_with("no such table") => {
                Ok(Vec::new())
            }
            rows => rows,
        }
    }

    async fn migrate(db: Self::Lease, all: &Migrator) -> sqlx::Result<()> {
        db.migrate(all).await
    }

    fn database(address: &str) -> &str {
        address
    }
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
