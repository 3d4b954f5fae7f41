//! What the sqlx stores share: a pool with no pings on its busy path, and a lease that knows in
//! what state it leaves its connection.

mod budget;
mod checks;
mod claim;
mod driver;
pub(crate) mod errors;
mod executor;
mod fold;
mod held;
mod label;
pub(crate) mod open;
mod options;
mod pool;
mod rows;
mod shared;
mod statement;
mod supply;
pub(crate) mod text;
mod transaction;

pub(crate) use budget::Budget;
pub(crate) use driver::{Connection, Driver, Item, Purpose, Refusal};
pub(crate) use executor::lease;
pub(crate) use fold::fold;
pub(crate) use held::Held;
pub(crate) use label::Label;
pub(crate) use options::{PoolOptions, connect_alike, lifetime_setters, probe_by_statement};
pub(crate) use pool::Pool;
pub(crate) use rows::Rows;
pub(crate) use statement::Statement;
#[cfg(feature = "postgres")]
pub(crate) use supply::last_chance;
pub(crate) use transaction::transaction_types;
