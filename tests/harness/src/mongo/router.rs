//! A sharded MongoDB cluster: a `mongos`, a config server and one shard.

use mongodb::bson::doc;

use super::{MongoServer, MongoSet};

/// It asks for no password.
#[derive(Debug)]
pub struct MongoRouter {
    router: MongoServer,
    shard: MongoSet,
    _config: MongoSet,
}

impl MongoRouter {
    /// Starts all three, and adds the shard.
    pub async fn start() -> Self {
        let set = |name, role| MongoSet::start_named(name, 1, MongoServer::builder().flag(role));
        let (config, shard) = tokio::join!(
            set("config", "--configsvr"),
            set(MongoSet::NAME, "--shardsvr")
        );
        let seed = |name, set: &MongoSet| format!("{name}/127.0.0.1:{}", set.members()[0].port());
        let router = MongoServer::builder()
            .start_router(&seed("config", &config))
            .await;
        router
            .admin(doc! { "addShard": seed(MongoSet::NAME, &shard) })
            .await;
        Self {
            router,
            shard,
            _config: config,
        }
    }

    /// The `mongos`.
    pub fn router(&self) -> &MongoServer {
        &self.router
    }

    /// The one member of the shard.
    pub fn shard(&self) -> &MongoServer {
        &self.shard.members()[0]
    }
}
