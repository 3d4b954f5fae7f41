//! SQLite nodes, on sqlx.

mod backend;
mod driver;
mod errors;
mod file;
mod node;
mod probe;
mod state;
mod url;

pub use backend::Lease;
pub use node::Sqlite;
#[doc(no_inline)]
pub use sqlx;
