//! The topology file's keys, as written and not yet checked against each other.

use std::collections::BTreeMap;

use serde::Deserialize;
use shardis_core::ReadPreference;
use shardis_query::{Availability, Hedge};

use super::{
    KeyType,
    health::HealthSection,
    store::StoreSection,
    values::{Count, Scalar, Span, Word, Words, deserialize_scalars, names},
};

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table with `clusters`")]
pub(super) struct FileSection {
    pub(super) version: Option<Count>,
    #[serde(default)]
    pub(super) clusters: BTreeMap<String, ClusterSection>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table such as [clusters.orders]")]
pub(super) struct ClusterSection {
    pub(super) routing: Option<RoutingName>,
    pub(super) fallback: Option<RoutingName>,
    pub(super) key_type: Option<KeyType>,
    pub(super) availability: Option<Availability>,
    pub(super) timeout: Option<Span>,
    pub(super) read_preference: Option<Preference>,
    pub(super) max_lag: Option<Span>,
    pub(super) hedge: Option<HedgeValue>,
    pub(super) retry_budget_percent: Option<Count>,
    pub(super) retry_budget_floor: Option<Count>,
    pub(super) max_concurrency: Option<Count>,
    pub(super) max_rows: Option<Count>,
    pub(super) max_in_flight: Option<Count>,
    pub(super) max_queued: Option<Count>,
    pub(super) queue_timeout: Option<Span>,
    pub(super) failover_window: Option<Span>,
    #[serde(default)]
    pub(super) health: HealthSection,
    #[serde(default)]
    pub(super) store: StoreSection,
    #[serde(default)]
    pub(super) shards: Vec<ShardSection>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table with `id` and `url`")]
pub(super) struct ShardSection {
    pub(super) id: Word,
    pub(super) url: String,
    #[serde(default)]
    pub(super) replicas: Words,
    #[serde(default)]
    pub(super) slots: Words,
    #[serde(default)]
    pub(super) ranges: Vec<RangeSection>,
    #[serde(default)]
    pub(super) pinned: Words,
}

#[derive(Deserialize)]
#[serde(
    deny_unknown_fields,
    expecting = "a range such as { from = 0, below = 50 }"
)]
pub(super) struct RangeSection {
    pub(super) from: Option<Word>,
    pub(super) below: Option<Word>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum RoutingName {
    #[default]
    Rendezvous,
    Jump,
    Modulo,
    PostgresHash,
    RedisSlots,
    Ranges,
    Directory,
}

names!(RoutingName, "routing":
    "rendezvous" => Self::Rendezvous,
    "jump" => Self::Jump,
    "modulo" => Self::Modulo,
    "postgres-hash" => Self::PostgresHash,
    "redis-slots" => Self::RedisSlots,
    "ranges" => Self::Ranges,
    "directory" => Self::Directory,
);

#[derive(Debug, Clone, Copy)]
pub(super) struct Preference(pub(super) ReadPreference);

names!(Preference, "read preference":
    "primary-only" => Self(ReadPreference::PrimaryOnly),
    "prefer-primary" => Self(ReadPreference::PreferPrimary),
    "prefer-replica" => Self(ReadPreference::PreferReplica),
    "any" => Self(ReadPreference::Any),
);

#[derive(Debug, Clone, Copy)]
pub(super) struct HedgeValue(pub(super) Hedge);

impl Scalar for HedgeValue {
    const EXPECTED: &str = r#""off", "p95", or a delay such as "20ms""#;

    fn from_text(text: &str) -> Result<Self, String> {
        match text.trim().to_ascii_lowercase().as_str() {
            "off" => Ok(Self(Hedge::Off)),
            "p95" => Ok(Self(Hedge::AtP95)),
            _ => match Span::from_text(text) {
                Ok(delay) => Ok(Self(Hedge::After(delay.0))),
                Err(why) => Err(format!(r#"{why}, or else "off" or "p95""#)),
            },
        }
    }
}

deserialize_scalars!(HedgeValue);
