//! A policy at work on a set of nodes.

use std::{fmt, sync::Arc};

use dashmap::DashMap;
use futures::future::join_all;
use tokio::{runtime::Handle, time::Instant};
use tokio_util::sync::CancellationToken;

use super::{
    HealthEvent, HealthEvents, HealthOptions, HealthPolicy, HealthReport, NodeHealth,
    context::Context, events::Announcer, history::Clock, log::Logs, node::Node, outages::Outages,
    tasks::Tasks,
};
use crate::{ConfigError, Fault, HealthProbe, NodeId, telemetry::Telemetry};

/// Runs a [`HealthPolicy`] over nodes. Every cluster has one inside; make your own to track
/// anything else that has a probe. Dropping it ends its tasks.
///
/// ```
/// # use shardis_core as shardis;
/// use std::sync::Arc;
/// use shardis::{HealthProbe, HealthStatus, HealthTracker, PeriodicPolicy, ProbeOutcome};
///
/// struct Search;
///
/// #[async_trait::async_trait]
/// impl HealthProbe for Search {
///     async fn probe(&self) -> ProbeOutcome {
///         ProbeOutcome::degraded("reindexing")
///     }
/// }
///
/// # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<(), shardis::ConfigError> {
/// let tracker = HealthTracker::new("search", PeriodicPolicy::default())?;
/// tracker.watch("eu", Arc::new(Search));
/// tracker.probe_now().await;
/// assert_eq!(tracker.report("eu").unwrap().status(), HealthStatus::Degraded);
/// # Ok(()) }
/// ```
pub struct HealthTracker {
    policy: Box<dyn HealthPolicy>,
    nodes: DashMap<NodeId, NodeHealth>,
    context: Arc<Context>,
    logs: Arc<Logs<Node>>,
}

impl HealthTracker {
    /// A tracker with no nodes yet; `name` appears in its logs. It fails if the policy's options
    /// cannot work, or outside a Tokio runtime.
    pub fn new(name: impl AsRef<str>, policy: impl HealthPolicy) -> Result<Self, ConfigError> {
        policy.validate()?;
        let runtime = Handle::try_current().map_err(|_| {
            ConfigError::new(
                "there is no Tokio runtime here; build inside one, such as in #[tokio::main]",
            )
        })?;
        let context = Arc::new(Context {
            name: name.as_ref().into(),
            options: policy.options(),
            clock: Clock::new(),
            announcer: Announcer::default(),
            outages: Outages::default(),
            telemetry: Telemetry::new(name.as_ref().into()),
            tasks: Tasks::new(runtime),
            stop: CancellationToken::new(),
        });
        Ok(Self {
            policy: Box::new(policy),
            nodes: DashMap::new(),
            logs: Arc::new(Logs::new()),
            context,
        })
    }

    /// The options of its policy.
    pub fn options(&self) -> HealthOptions {
        self.context.options
    }

    /// Starts tracking a node. One that had this id is replaced, and nothing that it still has in
    /// flight touches the new one.
    pub fn watch(&self, id: impl Into<NodeId>, probe: Arc<dyn HealthProbe>) -> NodeHealth {
        self.watch_at(id, None, probe)
    }

    /// The name that it was given.
    pub fn name(&self) -> &str {
        &self.context.name
    }

    /// As [`watch`](Self::watch), with an address for the node's reports.
    pub fn watch_at(
        &self,
        id: impl Into<NodeId>,
        address: Option<String>,
        probe: Arc<dyn HealthProbe>,
    ) -> NodeHealth {
        let id = id.into();
        let judge = self.policy.judge(&id, Instant::now());
        let node = Node::start(
            id.clone(),
            address,
            probe,
            judge,
            self.context.clone(),
            self.logs.clone(),
        );
        let node = NodeHealth(node);
        if let Some(replaced) = self.nodes.insert(id, node.clone()) {
            replaced.retire();
        }
        self.keep_alive();
        node
    }

    /// Stops tracking a node, and says whether it was tracked.
    pub fn forget(&self, id: impl Into<NodeId>) -> bool {
        let id = id.into();
        let removed = self.nodes.remove(&id).map(|(_, node)| node.retire());
        self.context.outages.forget(&id);
        removed.is_some()
    }

    /// The handle of a tracked node.
    pub fn node(&self, id: impl Into<NodeId>) -> Option<NodeHealth> {
        self.nodes.get(&id.into()).map(|node| node.clone())
    }

    /// One node's report.
    pub fn report(&self, id: impl Into<NodeId>) -> Option<HealthReport> {
        self.node(id).map(|node| node.report())
    }

    /// Every node's report, in order of id.
    pub fn reports(&self) -> Vec<HealthReport> {
        self.handles().iter().map(NodeHealth::report).collect()
    }

    /// Records a success, and says whether the node is tracked. Code on a hot path should keep the
    /// node's [`NodeHealth`] instead.
    pub fn record_success(&self, id: impl Into<NodeId>) -> bool {
        let record = |node: NodeHealth| node.succeeded_at(node.insist(), Instant::now());
        self.node(id).map(record).is_some()
    }

    /// Records a failure by the node's own fault, and says whether the node is tracked.
    pub fn record_failure(&self, id: impl Into<NodeId>, cause: impl fmt::Display) -> bool {
        let record = |node: NodeHealth| node.failed(node.insist(), Fault::Node, &cause.to_string());
        self.node(id).map(record).is_some()
    }

    /// The changes of status from now on.
    ///
    /// # Cancellation
    /// Dropping the future of one `next` loses no event.
    pub fn subscribe(&self) -> HealthEvents {
        self.keep_alive();
        self.context.announcer.subscribe()
    }

    /// Up to 100 of the latest changes of status, oldest first. Nodes' first successes give way first.
    pub fn recent_events(&self) -> Vec<HealthEvent> {
        self.context.announcer.recent()
    }

    /// Moves the probes to the caller's runtime, if their own has ended.
    #[doc(hidden)]
    #[inline]
    pub fn keep_alive(&self) {
        self.context.tasks.adopt();
    }

    #[doc(hidden)]
    #[inline]
    pub fn telemetry(&self) -> &Telemetry {
        &self.context.telemetry
    }

    /// Probes every node at once, as [`NodeHealth::probe_now`] does.
    ///
    /// # Cancellation
    /// The probes still run and count.
    pub async fn probe_now(&self) {
        join_all(self.handles().iter().map(NodeHealth::probe_now)).await;
    }

    /// Ends every probe and subscription, and waits for the tasks to be gone. Reports stay
    /// readable, as they last were.
    ///
    /// # Cancellation
    /// The tasks still end.
    pub async fn shutdown(&self) {
        self.stop();
        self.context.tasks.running.wait().await;
    }

    fn stop(&self) {
        self.context.stop.cancel();
        self.context.tasks.running.close();
        self.context.announcer.end();
    }

    fn handles(&self) -> Vec<NodeHealth> {
        let mut nodes: Vec<_> = self.nodes.iter().map(|node| node.clone()).collect();
        nodes.sort_by(|a, b| a.id().cmp(b.id()));
        nodes
    }
}

impl Drop for HealthTracker {
    fn drop(&mut self) {
        self.stop();
    }
}

impl fmt::Debug for HealthTracker {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("HealthTracker")
            .field("name", &self.context.name)
            .field("nodes", &self.handles())
            .finish_non_exhaustive()
    }
}
