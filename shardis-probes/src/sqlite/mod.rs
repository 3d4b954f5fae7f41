//! SQLite nodes, on sqlx.

mod backend;
mod driver;
mod errors;
mod file;
mod init;
mod label;
mod node;
mod probe;
mod state;
mod transaction;
mod url;

pub use backend::Lease;
pub use node::Sqlite;
#[doc(no_inline)]
pub use sqlx;
pub use transaction::{Transaction, TransactionConnection};
