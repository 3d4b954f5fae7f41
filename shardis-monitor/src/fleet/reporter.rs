//! The task that tells a hub what this instance sees.

use std::{
    hash::{BuildHasher, RandomState},
    time::{Duration, SystemTime},
};

use shardis_core::{
    ClusterHealth, ConfigError, HealthStatus, ShardHealth,
    time::{Human, after},
};
use tokio::{
    runtime::Handle,
    time::{Instant, sleep_until, timeout},
};
use tokio_util::task::AbortOnDropHandle;

use super::{
    link::{Link, Trouble},
    snapshot::{Snapshot, VERSION, check_name},
    tally::Tally,
};
use crate::Monitor;
use crate::token::Token;

const DELIVERY_TIME: Duration = Duration::from_secs(10);
/// How often the statuses are compared with those last reported.
const GLANCE: Duration = Duration::from_secs(1);

/// Pushes the health of a [`Monitor`]'s clusters to a [`Hub`](super::Hub).
///
/// It works in a task of its own with one report in flight and none queued, so no query ever waits
/// for the hub. It logs once when delivery begins to fail, and once when it works again.
///
/// ```no_run
/// # mod shardis { pub use shardis_monitor as monitor; }
/// use shardis::monitor::{Monitor, fleet::Reporter};
///
/// # fn example(monitor: Monitor, token: String) -> Result<(), Box<dyn std::error::Error>> {
/// let reporting = Reporter::new("https://ops.example/fleet", token, "pod-1")?.start(&monitor)?;
/// # Ok(()) }
/// ```
#[derive(Debug, Clone)]
pub struct Reporter {
    link: Link,
    instance: String,
    interval: Duration,
}

/// A running [`Reporter`]. It holds its monitor; dropping it ends the reports.
#[derive(Debug)]
#[must_use = "reporting ends when this is dropped"]
pub struct Reporting {
    _task: AbortOnDropHandle<()>,
}

impl Reporter {
    /// A reporter to the hub whose router is at `hub_url`. It does no I/O.
    ///
    /// `instance_name` must be unique in the fleet, as a pod's name is, and at most 200 bytes.
    pub fn new(
        hub_url: impl AsRef<str>,
        token: impl Into<String>,
        instance_name: impl Into<String>,
    ) -> Result<Self, ConfigError> {
        let instance = instance_name.into();
        check_name("instance_name", &instance).map_err(ConfigError::new)?;
        Ok(Self {
            link: Link::new(hub_url.as_ref(), Token::new(token.into())?)?,
            instance,
            interval: Duration::from_secs(30),
        })
    }

    /// The time between reports; 30 s by default. Keep it to half of the hub's
    /// [`offline_after`](super::Hub::offline_after) or less.
    #[must_use]
    pub fn interval(mut self, interval: Duration) -> Self {
        self.interval = interval;
        self
    }

    /// Reports now and then at each interval. It fails if the interval is zero, or outside a Tokio
    /// runtime.
    pub fn start(self, monitor: &Monitor) -> Result<Reporting, ConfigError> {
        if self.interval.is_zero() {
            return Err(ConfigError::new("the reporting interval must not be zero"));
        }
        let runtime = Handle::try_current().map_err(|_| {
            ConfigError::new("there is no Tokio runtime here; start the reporter inside one")
        })?;
        let task = runtime.spawn(self.run(monitor.clone()));
        Ok(Reporting {
            _task: AbortOnDropHandle::new(task),
        })
    }

    async fn run(self, monitor: Monitor) {
        // Keyed by the operating system, so processes that start alike still differ.
        let run = format!("{:016x}", RandomState::new().hash_one(SystemTime::now()));
        let (mut delivered, mut trouble) = (Tally::default(), None);
        for sequence in 1..u64::MAX {
            let next = after(Instant::now(), self.interval);
            let health = health_of(&monitor);
            let (shards, tally) = delivered.rows_since(&health);
            let since_epoch = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
            let snapshot = Snapshot {
                version: VERSION,
                instance: self.instance.clone(),
                run: run.clone(),
                sequence,
                sent_unix_ms: since_epoch.as_millis() as u64,
                shards,
            };
            match self.deliver(&snapshot).await {
                Ok(()) => {
                    delivered = tally;
                    if trouble.take().is_some() {
                        tracing::info!(target: "shardis::fleet", "reports reach the hub again");
                    }
                }
                Err((kind, why)) => {
                    if trouble.replace(kind) != Some(kind) {
                        tracing::warn!(target: "shardis::fleet", "a report was not delivered: {why}");
                    }
                }
            }
            // Early on a change, or the grid would show a dead shard as a network fault until
            // every instance's turn had come. A hub in trouble is not hurried.
            loop {
                sleep_until(next.min(after(Instant::now(), GLANCE))).await;
                let changed = || !statuses(&health_of(&monitor)).eq(statuses(&health));
                if Instant::now() >= next || (trouble.is_none() && changed()) {
                    break;
                }
            }
        }
    }

    async fn deliver(&self, snapshot: &Snapshot) -> Result<(), (Trouble, String)> {
        let delivery = timeout(DELIVERY_TIME, self.link.deliver(snapshot)).await;
        delivery.unwrap_or_else(|_| {
            let why = format!("no answer within {}", Human(DELIVERY_TIME));
            Err((Trouble::NoAnswer, why))
        })
    }
}

fn health_of(monitor: &Monitor) -> Vec<ClusterHealth> {
    monitor.clusters().iter().map(|c| c.health()).collect()
}

fn statuses(clusters: &[ClusterHealth]) -> impl Iterator<Item = HealthStatus> {
    clusters
        .iter()
        .flat_map(ClusterHealth::shards)
        .map(ShardHealth::status)
}
