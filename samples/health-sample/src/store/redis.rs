//! Redis. The orders are one hash, from id to cents.

use shardis::ConfigError;
use shardis::redis::redis::{self, AsyncCommands, ErrorKind, RedisResult};
use shardis::redis::{Lease, Redis};

use super::{Store, TABLE};
use crate::orders::{Order, Sales};

/// Redis keeps no empty hash. This field, worth nothing, tells a shard that owns no orders from
/// one that has lost them.
const MARK: &str = "filled";

impl Store for Redis {
    const HOLDER: &str = "key";

    fn open(url: &str) -> Result<Self, ConfigError> {
        Self::new(url)
    }

    async fn fill(mut db: Lease, orders: &[Order]) -> RedisResult<()> {
        let mut transaction = redis::pipe();
        transaction.atomic().del(TABLE).hset(TABLE, MARK, 0);
        for order in orders {
            transaction.hset(TABLE, order.id, order.cents);
        }
        transaction.exec_async(&mut db).await
    }

    async fn sales(mut db: Lease) -> RedisResult<Sales> {
        let cents: Vec<i64> = db.hvals(TABLE).await?;
        if cents.is_empty() {
            return Err((ErrorKind::Client, "the sample's key is gone").into());
        }
        Ok(Sales {
            orders: cents.len() as i64 - 1,
            cents: cents.iter().sum(),
        })
    }

    async fn price(mut db: Lease, id: i64) -> RedisResult<i64> {
        db.hget(TABLE, id).await
    }

    async fn clear(mut db: Lease) -> RedisResult<()> {
        db.del(TABLE).await
    }
}
