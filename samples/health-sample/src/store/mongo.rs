//! MongoDB. A shard's orders are one document, which is replaced at a stroke with no need for a
//! transaction, and so for a replica set.

use shardis::ConfigError;
use shardis::mongo::mongodb::Collection;
use shardis::mongo::mongodb::bson::{Bson, Document, doc};
use shardis::mongo::mongodb::error::{Error, Result};
use shardis::mongo::{Lease, Mongo};

use super::{Store, TABLE};
use crate::orders::{Order, Sales};

fn collection(db: &Lease) -> Collection<Document> {
    db.collection(TABLE)
}

/// The shard's prices in cents, by order id.
async fn prices(db: Lease) -> Result<Document> {
    let found = collection(&db).find_one(doc! { "_id": "orders" }).await?;
    found.ok_or_else(|| Error::custom("the sample's collection is gone".to_owned()))
}

impl Store for Mongo {
    const HOLDER: &str = "collection";

    fn open(url: &str) -> std::result::Result<Self, ConfigError> {
        Self::new(url)
    }

    async fn fill(db: Lease, orders: &[Order]) -> Result<()> {
        let field = |order: &Order| (order.id.to_string(), Bson::Int64(order.cents));
        let prices: Document = orders.iter().map(field).collect();
        let collection = collection(&db);
        let replace = collection.replace_one(doc! { "_id": "orders" }, prices);
        replace.upsert(true).await.map(drop)
    }

    async fn sales(db: Lease) -> Result<Sales> {
        let prices = prices(db).await?;
        let cents = prices.values().filter_map(Bson::as_i64);
        Ok(cents.map(|cents| Sales { orders: 1, cents }).sum())
    }

    async fn price(db: Lease, id: i64) -> Result<i64> {
        let prices = prices(db).await?;
        prices.get_i64(id.to_string()).map_err(Error::custom)
    }

    async fn clear(db: Lease) -> Result<()> {
        collection(&db).drop().await
    }
}
