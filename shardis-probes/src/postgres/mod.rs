//! PostgreSQL nodes, on sqlx.

mod backend;
mod borrowed;
mod connector;
mod driver;
mod errors;
mod node;
mod probe;
mod standby;
mod url;

pub use backend::Lease;
pub use node::Postgres;
#[doc(no_inline)]
pub use sqlx;
