//! The report on a whole feed.

use std::{fmt, time::Duration};

use serde::Serialize;
use shardis_core::{
    HealthStatus,
    time::{Human, millis},
};

use super::stream::{StreamHealth, StreamReason};

/// How many troubles a description names.
const NAMED: usize = 3;

/// A feed, as this instance knows it.
#[derive(Debug, Clone, Serialize)]
pub struct FeedHealth {
    name: String,
    cluster: String,
    instance: String,
    status: HealthStatus,
    description: String,
    store_error: Option<String>,
    #[serde(rename = "lag_ms", serialize_with = "millis")]
    lag: Duration,
    events_per_second: f64,
    streams: Vec<StreamHealth>,
}

impl FeedHealth {
    /// `paused` says that the store's error has lasted long enough to stop the reading.
    pub(crate) fn new(
        [name, cluster, instance]: [&str; 3],
        streams: Vec<StreamHealth>,
        store_error: Option<String>,
        paused: bool,
        stopped: bool,
    ) -> Self {
        let store = store_error.iter().map(|cause| match paused {
            true => (
                true,
                format!("paused, as the checkpoint store fails: {cause}"),
            ),
            false => (false, format!("the checkpoint store fails: {cause}")),
        });
        // Or a consumer that panicked, and so dropped its feed, would leave all looking well.
        let mut troubles = Vec::from_iter(stopped.then(|| (true, "it has stopped".to_owned())));
        troubles.extend(store);
        // One shard that has ended leaves a feed of some use. All of them do not.
        let mut held = streams.iter().filter(|one| one.status.is_some());
        let all_down = held.all(|one| one.is_down);
        let of_streams = streams.iter().filter_map(trouble);
        troubles.extend(of_streams.map(|(grave, what)| (grave || all_down, what)));
        troubles.sort_by_key(|(grave, _)| !grave);
        let status = match troubles.first() {
            Some((true, _)) => HealthStatus::Unhealthy,
            Some((false, _)) => HealthStatus::Degraded,
            None => HealthStatus::Healthy,
        };
        let more = troubles.len().saturating_sub(NAMED);
        let mut parts: Vec<_> = troubles.into_iter().take(NAMED).map(|t| t.1).collect();
        if more > 0 {
            parts.push(format!("and {more} more"));
        } else if parts.is_empty() {
            let read = streams.iter().filter(|one| one.status.is_some()).count();
            parts.push(format!("reading {read} of {} shards", streams.len()));
        }
        Self {
            name: name.to_owned(),
            cluster: cluster.to_owned(),
            instance: instance.to_owned(),
            status,
            description: parts.join("; "),
            store_error,
            lag: streams.iter().map(|one| one.lag).max().unwrap_or_default(),
            events_per_second: streams
                .iter()
                .fold(0.0, |sum, one| sum + one.events_per_second),
            streams,
        }
    }

    /// The feed's name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The name of the cluster that it follows.
    pub fn cluster(&self) -> &str {
        &self.cluster
    }

    /// The name under which this instance holds its leases.
    pub fn instance(&self) -> &str {
        &self.instance
    }

    /// The worst status of its streams. It is at best degraded with a shard that is stale or
    /// lagging, or with a failing store; and unhealthy when it can deliver nothing: it has paused
    /// or stopped, or every stream of this instance has ended.
    pub fn status(&self) -> HealthStatus {
        self.status
    }

    /// The reasons for that status, in words.
    pub fn description(&self) -> &str {
        &self.description
    }

    /// Why the checkpoint store is failing, if it is.
    pub fn store_error(&self) -> Option<&str> {
        self.store_error.as_deref()
    }

    /// The greatest lag of its streams.
    pub fn lag(&self) -> Duration {
        self.lag
    }

    /// The sum of their rates.
    pub fn events_per_second(&self) -> f64 {
        self.events_per_second
    }

    /// One report for each shard of the cluster, in the order of their ids.
    pub fn streams(&self) -> &[StreamHealth] {
        &self.streams
    }

    /// The report on one shard.
    pub fn stream(&self, shard: impl AsRef<str>) -> Option<&StreamHealth> {
        self.streams.iter().find(|one| one.shard == shard.as_ref())
    }
}

impl fmt::Display for FeedHealth {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {} ({})", self.name, self.status, self.description)
    }
}

/// What is wrong with a stream, and whether that makes it unhealthy.
fn trouble(stream: &StreamHealth) -> Option<(bool, String)> {
    let (shard, status) = (&stream.shard, stream.status?);
    let what = if let Some(reason @ (StreamReason::Paused | StreamReason::Stalled)) = stream.reason
    {
        format!("{shard} is {reason}, and lags by {}", Human(stream.lag))
    } else if status != HealthStatus::Healthy {
        let cause = stream.last_error().unwrap_or_default();
        format!("{shard} {} ({cause})", stream.reason?)
    } else if stream.stale {
        format!("{shard} is stale")
    } else if stream.lagging {
        format!("{shard} lags by {}", Human(stream.lag))
    } else {
        return None;
    };
    Some((!status.serves(), what))
}
