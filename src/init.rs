//! Labelling every shard of a cluster.

use std::collections::HashMap;

use shardis_core::{Backend, ReadPreference, ShardId};
use shardis_query::{Availability, Cluster, Error};

/// `home` gives what two shards in one place would have in common.
pub(crate) async fn init<B, H, L>(
    cluster: &Cluster<B>,
    home: impl Fn(B::Lease) -> H + Send + Sync,
    label: impl Fn(B::Lease, ShardId) -> L + Send + Sync,
) -> Result<(), Error>
where
    B: Backend,
    H: Future<Output = Result<Option<String>, B::Error>> + Send,
    L: Future<Output = Result<(), B::Error>> + Send,
{
    cluster.probe_now().await;
    // A shard that is labelled as another refuses this, before any is changed.
    let all = cluster.all().availability(Availability::strict());
    let homes = all
        .read_preference(ReadPreference::PrimaryOnly)
        .read(home)
        .await?;
    let mut taken = HashMap::new();
    for (shard, home) in homes.value() {
        if let Some(other) = home.as_ref().and_then(|home| taken.insert(home, shard)) {
            let why =
                format!("shards {other} and {shard} lead to the same place; check their URLs");
            return Err(cluster.invalid(why));
        }
    }
    let shards = Vec::from_iter(cluster.shard_ids().into_iter().map(|id| (id.clone(), id)));
    let each = cluster.scatter(shards).availability(Availability::strict());
    each.write(label).await?;
    cluster.probe_now().await;
    Ok(())
}
