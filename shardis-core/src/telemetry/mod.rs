//! A cluster's metrics, through the OpenTelemetry API.
//!
//! Every label value is an id or the name of an enum's variant, so that no key or error text can
//! reach a label or multiply the series.

mod instruments;
pub(crate) mod labels;
mod totals;

use std::{fmt, sync::Arc, time::Duration};

use arc_swap::ArcSwap;
use instruments::Instruments;
use labels::{node_label, reason_label, shard_label, status_label};
use opentelemetry::{
    KeyValue,
    metrics::{Counter, Meter},
};
use totals::Tallies;
pub use totals::{Outcome, QueryTotals};

use crate::{NodeId, ShardId};

/// Something that is counted for a shard.
#[derive(Debug, Clone, Copy)]
pub enum Incident {
    /// A query left it out, for this reason.
    Skipped(&'static str),
    /// An attempt on it ended in an error of this class.
    Error(&'static str),
    /// A read was run again.
    Retry,
    /// A read was hedged.
    Hedge,
    /// A call gave up waiting in a node's queue.
    Expired,
    /// It serves again after an outage.
    Recovered,
    /// A transaction was run again, after an error of this class.
    Rerun(&'static str),
    /// A commit whose reply was lost has this outcome.
    Settled(&'static str),
    /// A wait for a primary has this outcome.
    Waited(&'static str),
}

/// Records to every meter that has been added.
pub struct Telemetry {
    cluster: KeyValue,
    /// Built once, since every query records with one of them.
    by_outcome: [[KeyValue; 2]; 3],
    meters: ArcSwap<Vec<Arc<Instruments>>>,
    tallies: Tallies,
}

impl fmt::Debug for Telemetry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Telemetry").finish_non_exhaustive()
    }
}

impl Telemetry {
    pub(crate) fn new(name: Arc<str>) -> Self {
        let cluster = KeyValue::new("cluster", name);
        let with = |outcome: Outcome| [cluster.clone(), KeyValue::new("outcome", outcome.as_str())];
        Self {
            by_outcome: [Outcome::Complete, Outcome::Partial, Outcome::Failed].map(with),
            cluster,
            meters: ArcSwap::default(),
            tallies: Tallies::default(),
        }
    }

    /// Starts recording counters and histograms to this meter.
    pub fn add_meter(&self, meter: &Meter) {
        let added = Arc::new(Instruments::new(meter));
        self.meters
            .rcu(|meters| [meters.as_slice(), std::slice::from_ref(&added)].concat());
    }

    pub(crate) fn cluster_label(&self) -> &KeyValue {
        &self.cluster
    }

    /// How many queries have ended in each way.
    pub fn totals(&self) -> QueryTotals {
        self.tallies.read()
    }

    /// Records the end of a query.
    #[inline]
    pub fn query(&self, outcome: Outcome, took: Duration) {
        self.tallies.add(outcome);
        for meter in self.meters.load().iter() {
            meter
                .query_duration
                .record(millis(took), &self.by_outcome[outcome as usize]);
        }
    }

    /// Records how many loads went in one query.
    #[inline]
    pub fn batch(&self, loads: usize) {
        let labels = std::slice::from_ref(&self.cluster);
        for meter in self.meters.load().iter() {
            meter.batch_size.record(loads as u64, labels);
        }
    }

    /// Counts an incident.
    pub fn count(&self, shard: &ShardId, incident: Incident) {
        let label = match incident {
            Incident::Skipped(reason) => Some(KeyValue::new("reason", reason)),
            Incident::Error(class) | Incident::Rerun(class) => {
                Some(KeyValue::new("error.class", class))
            }
            Incident::Settled(how) | Incident::Waited(how) => Some(KeyValue::new("outcome", how)),
            _ => None,
        };
        self.add(shard, label, |meter| match incident {
            Incident::Skipped(_) => &meter.skipped,
            Incident::Error(_) => &meter.errors,
            Incident::Retry => &meter.retries,
            Incident::Hedge => &meter.hedges,
            Incident::Expired => &meter.expired,
            Incident::Recovered => &meter.recovered,
            Incident::Rerun(_) => &meter.reruns,
            Incident::Settled(_) => &meter.settled,
            Incident::Waited(_) => &meter.waits,
        });
    }

    /// Changes the count of the calls that wait for a shard's primary.
    pub fn waiting(&self, shard: &ShardId, change: i64) {
        let labels = [self.cluster.clone(), shard_label(shard)];
        for meter in self.meters.load().iter() {
            meter.waiting.add(change, &labels);
        }
    }

    pub(crate) fn ejected(&self, node: &NodeId, reason: &'static str) {
        let labels = [node_label(node), reason_label(reason)];
        self.add(node.shard(), labels, |meter| &meter.ejections);
    }

    pub(crate) fn probed(&self, node: &NodeId, found: &'static str, took: Duration) {
        let labels = [
            self.cluster.clone(),
            shard_label(node.shard()),
            status_label(found),
        ];
        for meter in self.meters.load().iter() {
            meter.probe_latency.record(millis(took), &labels);
        }
    }

    fn add(
        &self,
        shard: &ShardId,
        more: impl IntoIterator<Item = KeyValue>,
        counter: impl Fn(&Instruments) -> &Counter<u64>,
    ) {
        let mut labels = vec![self.cluster.clone(), shard_label(shard)];
        labels.extend(more);
        for meter in self.meters.load().iter() {
            counter(meter).add(1, &labels);
        }
    }
}

fn millis(duration: Duration) -> f64 {
    duration.as_secs_f64() * 1e3
}
