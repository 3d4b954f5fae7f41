//! Labelling a file.

use shardis_core::ShardId;
use sqlx::{Error, Executor, Row};

use super::{Lease, Sqlite, label};
use crate::sql::Label;

impl Sqlite {
    /// What two shards in one file have in common; `None` in memory.
    #[doc(hidden)]
    pub async fn home(db: Lease) -> Result<Option<String>, Error> {
        let file = db.fetch_one("select file from pragma_database_list where name = 'main'");
        let file: String = file.await?.try_get(0)?;
        Ok((!file.is_empty()).then_some(file))
    }

    #[doc(hidden)]
    pub async fn init(mut db: Lease, cluster: &str, shard: ShardId) -> Result<(), Error> {
        let found = label::write(&mut db, cluster, shard.as_str()).await?;
        Label::of(cluster, &shard).check(&found)
    }
}
