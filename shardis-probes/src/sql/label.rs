//! Whether a database is the shard that its node takes it for.

use std::sync::OnceLock;

use shardis_core::ShardId;
use sqlx::Error;

/// The cluster and the shard that a node serves, once it is in a cluster.
#[derive(Default)]
pub(crate) struct Label(OnceLock<(String, String)>);

impl Label {
    pub(crate) fn of(cluster: &str, shard: &ShardId) -> Self {
        Self((cluster.to_owned(), shard.to_string()).into())
    }

    pub(crate) fn assign(&self, cluster: &str, shard: &ShardId) {
        self.0.get_or_init(|| (cluster.into(), shard.to_string()));
    }

    /// `found` are the rows of a database's label: clusters, each with a shard.
    pub(crate) fn check(&self, found: &[(String, String)]) -> Result<(), Error> {
        let Some((cluster, shard)) = self.0.get().filter(|own| !found.contains(own)) else {
            return Ok(());
        };
        let Some((other_cluster, other)) =
            found.iter().find(|it| it.0 == *cluster).or(found.first())
        else {
            return Ok(());
        };
        let why = format!(
            "it is labelled as shard {other:?} of {other_cluster:?}, and not as shard {shard:?} of \
             {cluster:?}; check its URL"
        );
        Err(Error::Configuration(why.into()))
    }
}
