//! Describing a cluster, and checking the description.

use std::{fmt, sync::Arc, time::Duration};

use shardis_core::{
    Backend, ConfigError, HealthOptions, HealthPolicy, HealthTracker, PeriodicPolicy,
    ReadPreference, Routing, ShardId,
    opentelemetry::{global, metrics::Meter},
};

use super::Cluster;
use crate::{
    Availability, Hedge,
    exec::Engine,
    gate::Limits,
    options::Options,
    topology::{Plan, Snapshot},
};

/// The description of a [`Cluster`], from [`Cluster::builder`].
///
/// ```no_run
/// # mod shardis { pub use {shardis_core::*, shardis_query::*}; }
/// use std::time::Duration;
/// use shardis::{Availability, Cluster, HealthOptions, PeriodicPolicy, Routing};
///
/// # fn example<B: shardis::Backend>(nodes: [B; 3]) -> Result<(), shardis::ConfigError> {
/// # let [node_a, node_b, standby_b] = nodes;
/// let cluster = Cluster::builder("orders")
///     .shard("a", node_a)
///     .shard("b", node_b)
///     .replica("b", standby_b)
///     .routing(Routing::jump())
///     .health(PeriodicPolicy::new(HealthOptions::high_availability()))
///     .availability(Availability::best_effort())
///     .timeout(Duration::from_secs(2))
///     .build()?;
/// # Ok(()) }
/// ```
#[must_use]
pub struct ClusterBuilder<B> {
    name: String,
    shards: Vec<(ShardId, B)>,
    replicas: Vec<(ShardId, B)>,
    routing: Routing,
    policy: Option<Box<dyn HealthPolicy>>,
    meter: Option<Meter>,
    data_has_moved: bool,
    defaults: Options,
    limits: Limits,
}

impl<B: Backend> Cluster<B> {
    /// Starts describing a cluster. Its name appears in errors, logs and metrics.
    pub fn builder(name: impl Into<String>) -> ClusterBuilder<B> {
        ClusterBuilder::new(name.into())
    }
}

impl<B: Backend> ClusterBuilder<B> {
    fn new(name: String) -> Self {
        Self {
            name,
            shards: Vec::new(),
            replicas: Vec::new(),
            routing: Routing::default(),
            policy: None,
            meter: None,
            data_has_moved: false,
            defaults: Options::default(),
            limits: Limits::default(),
        }
    }

    /// Adds a shard with its primary node.
    pub fn shard(mut self, id: impl Into<ShardId>, node: B) -> Self {
        self.shards.push((id.into(), node));
        self
    }

    /// Adds a replica to a shard.
    pub fn replica(mut self, shard: impl Into<ShardId>, node: B) -> Self {
        self.replicas.push((shard.into(), node));
        self
    }

    /// The rule that gives each key its shard. The default is [`Routing::rendezvous`].
    pub fn routing(mut self, routing: Routing) -> Self {
        self.routing = routing;
        self
    }

    /// The health policy. The default is [`PeriodicPolicy`] with [`HealthOptions::responsive`].
    pub fn health(mut self, policy: impl HealthPolicy) -> Self {
        self.policy = Some(Box::new(policy));
        self
    }

    /// Where the cluster's metrics go. The default is the global meter as it is at
    /// [`build`](Self::build), so set the global provider first. A swap does not change it.
    pub fn meter(mut self, meter: Meter) -> Self {
        self.meter = Some(meter);
        self
    }

    /// The availability of queries that set none. The default is [`Availability::strict`].
    pub fn availability(mut self, availability: Availability) -> Self {
        self.defaults.availability = availability;
        self
    }

    /// The timeout of queries that set none. The default is 10 s.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.defaults.timeout = timeout;
        self
    }

    /// The read preference of queries that set none. The default is
    /// [`ReadPreference::PreferPrimary`].
    pub fn read_preference(mut self, preference: ReadPreference) -> Self {
        self.defaults.read_preference = preference;
        self
    }

    /// The `max_lag` of queries that set none. By default a replica may serve at any lag.
    pub fn max_lag(mut self, lag: Duration) -> Self {
        self.defaults.max_lag = Some(lag);
        self
    }

    /// The hedge of queries that set none. The default is [`Hedge::Off`].
    pub fn hedge(mut self, hedge: Hedge) -> Self {
        self.defaults.hedge = hedge;
        self
    }

    /// How many hedges and retries there may be for every hundred reads of a shard. The default
    /// is 10.
    pub fn retry_budget_percent(mut self, percent: u32) -> Self {
        self.defaults.allowance.percent = percent;
        self
    }

    /// How many more there may be each second, so that a quiet cluster has some. The default is 10.
    pub fn retry_budget_floor(mut self, per_second: u32) -> Self {
        self.defaults.allowance.floor = per_second;
        self
    }

    /// Has calls that need a lost primary wait for the next, for this long after the loss and within
    /// their deadlines. Later ones fail at once. It is off by default.
    pub fn failover_window(mut self, window: Duration) -> Self {
        self.defaults.failover_window = window;
        self
    }

    /// For [`Cluster::swap`]: says that every row is already on the shard that this topology gives
    /// it, so that keys may change owner.
    pub fn data_has_moved(mut self) -> Self {
        self.data_has_moved = true;
        self
    }

    /// How many shards a query asks at once, unless it says otherwise. By default, all.
    pub fn max_concurrency(mut self, shards: usize) -> Self {
        self.defaults.max_concurrency = shards;
        self
    }

    /// How many rows a query may buffer, unless it says otherwise. By default, any number.
    pub fn max_rows(mut self, rows: usize) -> Self {
        self.defaults.max_rows = rows;
        self
    }

    /// How many calls may be in flight on one node. The default is 1,024, and a node's pool size
    /// lowers it.
    pub fn max_in_flight(mut self, calls: usize) -> Self {
        self.limits.in_flight = calls;
        self
    }

    /// How many more calls may wait for one node; the rest are refused as overloaded. The default
    /// is 4,096.
    pub fn max_queued(mut self, calls: usize) -> Self {
        self.limits.queued = calls;
        self
    }

    /// How long a call may wait for a node before it is refused as overloaded. By default it
    /// waits for as long as it can still finish by its deadline.
    pub fn queue_timeout(mut self, timeout: Duration) -> Self {
        self.limits.queue_timeout = timeout;
        self
    }

    /// Checks the description, and starts the health policy. It waits for no server, and must be
    /// called inside a Tokio runtime.
    pub fn build(self) -> Result<Cluster<B>, ConfigError> {
        let place = format!("cluster {:?}", self.name);
        self.start().map_err(|error| error.within(place))
    }

    fn start(self) -> Result<Cluster<B>, ConfigError> {
        self.check_options()?;
        let plan = Plan::new(self.routing, self.shards, self.replicas)?;
        let usual = || Box::new(PeriodicPolicy::new(HealthOptions::responsive())) as _;
        let tracker = HealthTracker::new(&self.name, self.policy.unwrap_or_else(usual))?;
        let meter = self.meter.unwrap_or_else(|| global::meter("shardis"));
        // Before the nodes start, so that their first probes are recorded.
        tracker.telemetry().add_meter(&meter);
        let snapshot = plan.start(None, &tracker, self.defaults, self.limits);
        let engine = Arc::new(Engine::new(self.name, snapshot, tracker));
        engine.add_gauges(&meter);
        Ok(Cluster(engine))
    }

    /// The topology that takes over from a running one.
    pub(super) fn succeed(
        self,
        name: &str,
        running: &Snapshot<B>,
        tracker: &HealthTracker,
    ) -> Result<Snapshot<B>, ConfigError> {
        if self.name != name {
            return Err(ConfigError::new(format!(
                "the new topology is that of {:?}",
                self.name
            )));
        }
        self.check_options()?;
        let plan = Plan::new(self.routing, self.shards, self.replicas)?;
        if let Some(why) = plan.moves_keys(running).filter(|_| !self.data_has_moved) {
            return Err(ConfigError::new(format!(
                "{why}, and shardis moves no data; move the rows, and then say `data_has_moved()`"
            )));
        }
        // No error: that would hold up a change of servers, which may be urgent.
        if self
            .policy
            .is_some_and(|policy| policy.options() != tracker.options())
        {
            tracing::warn!(
                cluster = name,
                "new health options take effect only in a newly built cluster"
            );
        }
        Ok(plan.start(Some(running), tracker, self.defaults, self.limits))
    }

    fn check_options(&self) -> Result<(), ConfigError> {
        let problem = if self.name.trim().is_empty() {
            "the name is blank; give the cluster one"
        } else if self.name.contains(char::is_control) {
            "the name holds a control character; remove it"
        } else if self.defaults.timeout.is_zero() {
            "timeout must be more than zero"
        } else if self.shards.is_empty() {
            "there are no shards; add at least one"
        } else if self.defaults.allowance.percent > 100 {
            "retry_budget_percent must be at most 100"
        } else if self.limits.in_flight == 0 {
            "max_in_flight must be more than zero"
        } else if self.limits.queue_timeout.is_zero() {
            "queue_timeout must be more than zero; for no queue, set max_queued to 0"
        } else {
            return self
                .defaults
                .check(self.shards.len())
                .map_err(ConfigError::new);
        };
        Err(ConfigError::new(problem))
    }
}

impl<B> fmt::Debug for ClusterBuilder<B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let shards: Vec<_> = self.shards.iter().map(|(id, _)| id).collect();
        f.debug_struct("ClusterBuilder")
            .field("name", &self.name)
            .field("shards", &shards)
            .finish_non_exhaustive()
    }
}
