//! What a reporter sends and a hub answers.
//!
//! Hubs and reporters of different releases meet, so this is a stored format. Add only optional
//! fields; anything else needs a new version.

use std::collections::HashSet;

use serde::{Deserialize, Serialize};
use shardis_core::{HealthStatus, text};

pub(super) const VERSION: u32 = 1;
/// In bytes, as is the next.
pub(super) const LONGEST_NAME: usize = 200;
pub(super) const LONGEST_DETAIL: usize = 240;

/// One instance's view of all its shards.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Snapshot {
    pub(super) version: u32,
    pub(super) instance: String,
    /// Differs after each restart, when the sequence begins anew.
    pub(super) run: String,
    pub(super) sequence: u64,
    pub(super) sent_unix_ms: u64,
    pub(super) shards: Vec<Row>,
}

/// One instance's view of one shard.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Row {
    pub(super) cluster: String,
    pub(super) shard: String,
    pub(super) status: Status,
    /// Failures since the last delivered report.
    pub(super) errors: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) reason: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) detail: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) outage_ms: Option<u64>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Status {
    Healthy,
    Degraded,
    Unhealthy,
    /// Also any status that a later release adds.
    #[serde(other)]
    Unknown,
}

impl From<HealthStatus> for Status {
    fn from(status: HealthStatus) -> Self {
        match status {
            HealthStatus::Healthy => Self::Healthy,
            HealthStatus::Degraded => Self::Degraded,
            HealthStatus::Unhealthy => Self::Unhealthy,
            _ => Self::Unknown,
        }
    }
}

/// The answer to a well-formed report.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Receipt {
    /// False if the report was stale or repeated.
    pub(super) accepted: bool,
}

impl Snapshot {
    /// Reads and checks a report, or says what is wrong with it.
    pub(super) fn parse(body: &[u8]) -> Result<Self, String> {
        #[derive(Deserialize)]
        struct Versioned {
            version: u32,
        }
        let malformed = |error| format!("the report is malformed: {error}");
        // The version first: another one may have any shape.
        let Versioned { version } = serde_json::from_slice(body).map_err(malformed)?;
        if version != VERSION {
            return Err(format!(
                "the report has version {version}, and this hub reads version {VERSION}"
            ));
        }
        let mut snapshot: Self = serde_json::from_slice(body).map_err(malformed)?;
        snapshot.check()?;
        for row in &mut snapshot.shards {
            row.detail = row.detail.as_deref().map(text::cause);
        }
        Ok(snapshot)
    }

    fn check(&self) -> Result<(), String> {
        check_name("instance", &self.instance)?;
        check_name("run", &self.run)?;
        let mut seen = HashSet::new();
        for row in &self.shards {
            check_length("cluster", &row.cluster, LONGEST_NAME)?;
            check_length("shard", &row.shard, LONGEST_NAME)?;
            let [reason, detail] = [&row.reason, &row.detail].map(|t| t.as_deref().unwrap_or(""));
            check_length("reason", reason, LONGEST_NAME)?;
            check_length("detail", detail, LONGEST_DETAIL)?;
            if !seen.insert((&row.cluster, &row.shard)) {
                return Err(format!(
                    "shard {:?} of cluster {:?} is listed twice",
                    row.shard, row.cluster
                ));
            }
        }
        Ok(())
    }
}

pub(super) fn check_name(field: &str, name: &str) -> Result<(), String> {
    if name.is_empty() || name.contains(char::is_control) {
        return Err(format!(
            "`{field}` must not be empty or hold a control character"
        ));
    }
    check_length(field, name, LONGEST_NAME)
}

fn check_length(field: &str, text: &str, limit: usize) -> Result<(), String> {
    match text.len() {
        length if length > limit => Err(format!(
            "`{field}` is {length} bytes long, and the limit is {limit}"
        )),
        _ => Ok(()),
    }
}
