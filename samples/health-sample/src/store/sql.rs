//! Postgres and SQLite. A lease is a sqlx executor, so this is plain sqlx.

use shardis::ConfigError;
use shardis::postgres::Postgres;
use shardis::sqlite::Sqlite;
use shardis::sqlite::sqlx::{self, QueryBuilder};

use super::Store;
use crate::orders::{Order, Sales};

const CREATE: &str = "create table if not exists shardis_health_sample \
                      (id bigint primary key, cents bigint not null)";
const EMPTY: &str = "delete from shardis_health_sample";
const INSERT: &str = "insert into shardis_health_sample (id, cents) ";
const SALES: &str =
    "select count(*), cast(coalesce(sum(cents), 0) as bigint) from shardis_health_sample";
const PRICE: &str = "select cents from shardis_health_sample where id = $1";
const DROP: &str = "drop table if exists shardis_health_sample";

// The two take the same code. A macro says so more plainly than sqlx's trait bounds would.
macro_rules! sql_store {
    ($store:ty) => {
        impl Store for $store {
            fn open(url: &str) -> Result<Self, ConfigError> {
                Self::new(url)
            }

            async fn fill(mut db: Self::Lease, orders: &[Order]) -> sqlx::Result<()> {
                let mut tx = db.begin().await?;
                sqlx::query(CREATE).execute(&mut *tx).await?;
                sqlx::query(EMPTY).execute(&mut *tx).await?;
                if !orders.is_empty() {
                    let mut insert = QueryBuilder::new(INSERT);
                    insert.push_values(orders, |mut row, order| {
                        row.push_bind(order.id).push_bind(order.cents);
                    });
                    insert.build().execute(&mut *tx).await?;
                }
                tx.commit().await
            }

            async fn sales(db: Self::Lease) -> sqlx::Result<Sales> {
                let (orders, cents) = sqlx::query_as(SALES).fetch_one(db).await?;
                Ok(Sales { orders, cents })
            }

            async fn price(db: Self::Lease, id: i64) -> sqlx::Result<i64> {
                sqlx::query_scalar(PRICE).bind(id).fetch_one(db).await
            }

            async fn clear(db: Self::Lease) -> sqlx::Result<()> {
                sqlx::query(DROP).execute(db).await.map(drop)
            }
        }
    };
}

sql_store!(Postgres);
sql_store!(Sqlite);
