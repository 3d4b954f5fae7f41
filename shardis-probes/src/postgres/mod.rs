//! PostgreSQL nodes, on sqlx.

mod backend;
mod borrowed;
mod connector;
mod credentials;
mod dial;
mod driver;
mod effects;
mod errors;
mod greeting;
mod home;
mod init;
mod last;
mod lender;
mod migrate;
mod node;
mod pooler;
mod probe;
mod records;
mod refusal;
mod reset;
mod script;
mod server;
mod session;
mod settings;
mod signs;
mod standby;
mod target;
mod timeline;
mod transaction;
mod types;
mod url;
mod wal;
mod wrap;

pub use backend::Lease;
pub use credentials::Credentials;
pub use node::Postgres;
pub use pooler::Pooler;
#[doc(no_inline)]
pub use sqlx;
pub use transaction::{Transaction, TransactionConnection};
