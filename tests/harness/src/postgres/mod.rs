//! Postgres servers.

mod builder;
mod install;
mod patroni;
mod server;
mod template;

pub use builder::PostgresBuilder;
pub use patroni::{Patroni, PatroniMember};
use server::DATA;
pub use server::PostgresServer;
