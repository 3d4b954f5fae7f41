//! Where checkpoints and leases are kept.

mod contract;
#[cfg(feature = "etcd")]
mod etcd;
mod guarded;
mod memory;
mod mongo;

pub use contract::{CheckpointStore, StoreEntry, StoreError, StoreRevision};
#[cfg(feature = "etcd")]
pub use etcd::EtcdStore;
pub(crate) use guarded::Guarded;
pub use memory::MemoryStore;
pub use mongo::MongoStore;
