//! The shop that both samples query: twelve orders on three SQLite shards.

use std::{error::Error, path::Path};

use shardis::{
    Cluster, Key, ShardKey,
    sqlite::{Sqlite, sqlx},
};

const REGIONS: [&str; 3] = ["east", "north", "west"];
const TOTALS: [i64; 12] = [40, 95, 20, 70, 95, 15, 60, 85, 30, 70, 55, 10];

struct Order {
    id: i64,
    region: &'static str,
    total: i64,
}

// An order goes to the shard that owns its id.
impl ShardKey for Order {
    fn to_key(&self) -> Key<'_> {
        self.id.to_key()
    }
}

/// Makes `a.db`, `b.db` and `c.db` in `folder`, and fills them with one transaction each.
pub async fn open_shop(folder: &Path) -> Result<Cluster<Sqlite>, Box<dyn Error>> {
    let mut builder = Cluster::builder("orders");
    for shard in ["a", "b", "c"] {
        let node = Sqlite::from_path(folder.join(format!("{shard}.db")))?;
        builder = builder.shard(shard, node.create_if_missing(true));
    }
    let cluster = builder.build()?;

    let create = "create table orders (id integer primary key, region text, total integer)";
    cluster
        .all()
        .write(|db| sqlx::query(create).execute(db))
        .await?;

    let orders = (1..).zip(REGIONS.into_iter().cycle()).zip(TOTALS);
    let orders = orders.map(|((id, region), total)| Order { id, region, total });
    let insert = cluster.keys(orders).write(|mut db, orders| async move {
        let mut tx = db.begin().await?;
        for Order { id, region, total } in orders {
            let query = sqlx::query("insert into orders values ($1, $2, $3)");
            query
                .bind(id)
                .bind(region)
                .bind(total)
                .execute(&mut *tx)
                .await?;
        }
        tx.commit().await
    });
    insert.await?;
    Ok(cluster)
}
