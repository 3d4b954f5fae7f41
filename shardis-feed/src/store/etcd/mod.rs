//! A store in etcd. It speaks to the JSON gateway, since a gRPC client would need `protoc` to build.

mod failure;
mod gateway;
mod member;
mod store;
mod tls;
mod wire;

pub use store::EtcdStore;
