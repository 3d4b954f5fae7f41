//! The table that says which shard a file is. It is a stored format.

use sqlx::{Connection, Error, Executor, Row, SqliteConnection};

const TABLE: &str = "create table if not exists main.shardis_label \
    (cluster text primary key, shard text not null)";

pub(super) async fn read(db: &mut SqliteConnection) -> Result<Vec<(String, String)>, Error> {
    let table = "select 1 from main.sqlite_master where name = 'shardis_label'";
    if db.fetch_all(table).await?.is_empty() {
        return Ok(Vec::new());
    }
    let rows = db
        .fetch_all("select cluster, shard from main.shardis_label")
        .await?;
    rows.iter()
        .map(|row| Ok((row.try_get(0)?, row.try_get(1)?)))
        .collect()
}

/// Labels a file that has no label, and gives the one that it then has.
pub(super) async fn write(
    db: &mut SqliteConnection,
    cluster: &str,
    shard: &str,
) -> Result<Vec<(String, String)>, Error> {
    let mut tx = db.begin_with("begin immediate").await?;
    tx.execute(TABLE).await?;
    let insert = "insert into main.shardis_label select ?, ? \
        where not exists (select 1 from main.shardis_label)";
    tx.execute(sqlx::query(insert).bind(cluster).bind(shard))
        .await?;
    tx.commit().await?;
    read(db).await
}
