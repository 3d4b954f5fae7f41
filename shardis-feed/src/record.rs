//! The records that a feed keeps in its store. They are a stored format.
//!
//! Every release refuses another version and ignores a field that it does not know. So what an
//! earlier one can do without is an optional field of version 1, and may vanish when that one saves.

use std::{collections::BTreeSet, fmt::Write, sync::Arc, time::Duration};

use serde::{Deserialize, Serialize};
use shardis_core::{ShardId, text};
use xxhash_rust::xxh3::xxh3_64;

use crate::{
    options::LONGEST_LEASE,
    position::{Lineage, Place, Position},
};

const VERSION: u64 = 1;
/// Far more than any token needs.
const LONGEST: usize = 1 << 20;
const INSTANCE: &str = "instance/";

pub(crate) fn shard_key(shard: &ShardId) -> String {
    format!("shard/{shard}")
}

pub(crate) fn instance_key(instance: &str) -> String {
    format!("{INSTANCE}{instance}")
}

pub(crate) fn instance_of(key: &str) -> Option<&str> {
    key.strip_prefix(INSTANCE)
}

/// What a feed reads. Two feeds that shared a name by mistake would each get half of the shards.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Subject {
    pub(crate) cluster: String,
    /// None for a whole database.
    pub(crate) collection: Option<String>,
}

impl Subject {
    /// The same for two instances just when they read the same things on the same shards.
    pub(crate) fn view(&self, shards: &BTreeSet<ShardId>) -> String {
        hash(&(&self.cluster, &self.collection, shards))
    }

    fn describe(&self) -> String {
        match &self.collection {
            Some(name) => format!("collection {name:?} of cluster {:?}", self.cluster),
            None => format!("the whole database of cluster {:?}", self.cluster),
        }
    }
}

/// A shard's position and its lease. They share one record, so that the compare-and-set that takes
/// the lease also shuts out the former owner's checkpoints.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Checkpoint {
    pub(crate) place: Place,
    pub(crate) owner: Option<String>,
    pub(crate) lease: Duration,
}

#[derive(Deserialize)]
struct Versioned {
    version: u64,
}

#[derive(Serialize, Deserialize)]
struct CheckpointV1 {
    version: u64,
    cluster: String,
    collection: Option<String>,
    position: PositionV1,
    owner: Option<String>,
    lease_ms: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    lineage: Option<Lineage>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum PositionV1 {
    After(String),
    At { seconds: u32, increment: u32 },
}

#[derive(Serialize, Deserialize)]
struct InstanceV1 {
    version: u64,
    lease_ms: u64,
    view: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    reach: Option<Reach>,
}

impl Checkpoint {
    pub(crate) fn write(&self, subject: &Subject) -> String {
        let position = match self.place.position {
            Position::After(ref token) => PositionV1::After(to_hex(token)),
            Position::At { seconds, increment } => PositionV1::At { seconds, increment },
        };
        json(&CheckpointV1 {
            version: VERSION,
            cluster: subject.cluster.clone(),
            collection: subject.collection.clone(),
            position,
            owner: self.owner.clone(),
            lease_ms: self.lease.as_millis() as u64,
            lineage: self.place.lineage.as_deref().cloned(),
        })
    }

    /// Reads a record of a feed over `subject`, or says what is wrong with it.
    pub(crate) fn read(record: &str, subject: &Subject) -> Result<Self, String> {
        Self::parse(record, subject).map_err(|why| text::cause(&why))
    }

    fn parse(record: &str, subject: &Subject) -> Result<Self, String> {
        let damaged = |why: &dyn std::fmt::Display| format!("it is damaged ({why})");
        if record.len() > LONGEST {
            return Err(damaged(&"too long"));
        }
        let Versioned { version } = serde_json::from_str(record).map_err(|e| damaged(&e))?;
        if version != VERSION {
            return Err(format!(
                "it has version {version}, and this release of shardis reads {VERSION}"
            ));
        }
        let record: CheckpointV1 = serde_json::from_str(record).map_err(|e| damaged(&e))?;
        let theirs = Subject {
            cluster: record.cluster,
            collection: record.collection,
        };
        if theirs != *subject {
            let (theirs, ours) = (theirs.describe(), subject.describe());
            return Err(format!("it is of a feed over {theirs}, not {ours}"));
        }
        let position = match record.position {
            PositionV1::After(hex) => Position::After(
                from_hex(&hex)
                    .ok_or_else(|| damaged(&"its token is not hexadecimal"))?
                    .into(),
            ),
            PositionV1::At { seconds, increment } => Position::At { seconds, increment },
        };
        let lineage = record.lineage.map(Arc::new);
        Ok(Self {
            place: Place { position, lineage },
            owner: record.owner,
            lease: lease(record.lease_ms),
        })
    }
}

/// The record with which an instance shows that it is alive.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Presence {
    pub(crate) lease: Duration,
    pub(crate) view: String,
    /// None from a release that does not tell.
    pub(crate) reach: Option<Reach>,
}

/// The shards that an instance has found it can or cannot read, of those that are in doubt.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Reach {
    /// Its [view](Subject::view), as it would be if it could read them all.
    pub(crate) topology: String,
    pub(crate) can: BTreeSet<String>,
    pub(crate) cannot: BTreeSet<String>,
}

impl Reach {
    /// An instance that cannot read a shard shows another view. The others, of any release, then
    /// leave it no share, and take what it gives up.
    pub(crate) fn view(&self) -> String {
        match self.cannot.is_empty() {
            true => self.topology.clone(),
            false => hash(&(&self.topology, &self.cannot)),
        }
    }
}

impl Presence {
    pub(crate) fn write(self) -> String {
        json(&InstanceV1 {
            version: VERSION,
            lease_ms: self.lease.as_millis() as u64,
            view: self.view,
            reach: self.reach,
        })
    }

    pub(crate) fn read(record: &str) -> Option<Self> {
        let record: InstanceV1 = serde_json::from_str(record).ok()?;
        Some(Self {
            lease: lease(record.lease_ms),
            view: record.view,
            reach: record.reach,
        })
    }
}

fn lease(millis: u64) -> Duration {
    Duration::from_millis(millis).min(LONGEST_LEASE)
}

fn hash(parts: &impl Serialize) -> String {
    format!("{:016x}", xxh3_64(json(parts).as_bytes()))
}

fn json(record: &impl Serialize) -> String {
    // Texts and integers under fixed names cannot fail to serialize.
    serde_json::to_string(record).unwrap_or_default()
}

fn to_hex(bytes: &[u8]) -> String {
    bytes.iter().fold(String::new(), |mut hex, byte| {
        let _ = write!(hex, "{byte:02x}");
        hex
    })
}

fn from_hex(hex: &str) -> Option<Vec<u8>> {
    let digit = |digit: u8| char::from(digit).to_digit(16);
    let byte = |pair: &[u8]| match *pair {
        [high, low] => Some((digit(high)? * 16 + digit(low)?) as u8),
        _ => None,
    };
    hex.as_bytes().chunks(2).map(byte).collect()
}
