//! What the sample needs from a kind of database. All else is the same for every kind.

#[cfg(feature = "mongo")]
mod mongo;
mod redis;
mod sql;

use shardis::{Backend, ConfigError};

use crate::orders::{Order, Sales};

/// The one table, collection or key that the sample touches.
pub(crate) const TABLE: &str = "shardis_health_sample";

/// A kind of database that can keep the sample's orders.
pub(crate) trait Store: Backend + Sized {
    /// What this kind of database calls the thing named [`TABLE`].
    const HOLDER: &str = "table";

    fn open(url: &str) -> Result<Self, ConfigError>;

    /// Makes the table hold exactly these orders. Readers see all of them, or no change.
    fn fill(
        db: Self::Lease,
        orders: &[Order],
    ) -> impl Future<Output = Result<(), Self::Error>> + Send;

    /// Adds up the orders on one shard.
    fn sales(db: Self::Lease) -> impl Future<Output = Result<Sales, Self::Error>> + Send;

    /// What one order is worth, in cents.
    fn price(db: Self::Lease, id: i64) -> impl Future<Output = Result<i64, Self::Error>> + Send;

    /// Removes the table.
    fn clear(db: Self::Lease) -> impl Future<Output = Result<(), Self::Error>> + Send;
}
