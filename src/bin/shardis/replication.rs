//! Whether a failover can lose a Postgres shard's acknowledged commits.

use std::{collections::BTreeMap, time::Duration};

use shardis::{
    Availability, Cluster, ReadPreference,
    postgres::{Postgres, sqlx},
};

const KIND: &str = "select current_setting('synchronous_standby_names') <> '' \
        and current_setting('synchronous_commit') not in ('off', 'local'), \
    exists (select from pg_stat_replication)";

pub(crate) const ASYNCHRONOUS: &str = "asynchronous";

/// The shards of each kind. Those with no standby, or that do not answer, are left out.
pub(crate) async fn kinds(
    cluster: &Cluster<Postgres>,
    timeout: Duration,
) -> BTreeMap<&'static str, Vec<String>> {
    let all = cluster
        .all()
        .availability(Availability::best_effort())
        .timeout(timeout);
    let all = all.read_preference(ReadPreference::PrimaryOnly);
    let found = all
        .read(|db| sqlx::query_as::<_, (bool, bool)>(KIND).fetch_one(db))
        .await;
    let (health, mut kinds) = (cluster.health(), BTreeMap::<_, Vec<_>>::new());
    for (shard, (is_synchronous, is_followed)) in found.iter().flat_map(|answer| answer.value()) {
        let has_replica = health
            .shard(shard.as_str())
            .is_some_and(|it| it.nodes().len() > 1);
        if *is_synchronous || *is_followed || has_replica {
            let kind = if *is_synchronous {
                "synchronous"
            } else {
                ASYNCHRONOUS
            };
            kinds.entry(kind).or_default().push(shard.to_string());
        }
    }
    kinds
}
