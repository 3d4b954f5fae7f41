//! The latest snapshot of each instance, and the rules for replacing it.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::Arc,
    time::Duration,
};

use tokio::time::Instant;

use super::snapshot::Snapshot;

/// How many of an instance's earlier runs are recognised.
const RUNS_KEPT: usize = 8;

#[derive(Debug, Clone, Copy)]
pub(super) struct Rules {
    pub(super) max_instances: usize,
    pub(super) offline_after: Duration,
    pub(super) forget_after: Duration,
}

/// What became of a report.
pub(super) enum Outcome {
    Accepted,
    Ignored,
    Full,
}

/// An instance, as of one moment.
pub(super) struct Sighting {
    pub(super) snapshot: Arc<Snapshot>,
    pub(super) silence: Duration,
    pub(super) online: bool,
}

/// Has no timers: it is given the time, and forgets when it is next used.
#[derive(Default)]
pub(super) struct Registry(BTreeMap<String, Entry>);

struct Entry {
    latest: Arc<Snapshot>,
    heard: Instant,
    earlier_runs: VecDeque<String>,
}

impl Registry {
    pub(super) fn record(&mut self, report: Snapshot, rules: Rules, now: Instant) -> Outcome {
        self.forget(rules, now);
        if let Some(entry) = self.0.get_mut(&report.instance) {
            if !entry.yields_to(&report, rules, now) {
                return Outcome::Ignored;
            }
            entry.replace(report, now);
        } else if self.0.len() >= rules.max_instances {
            return Outcome::Full;
        } else {
            let name = report.instance.clone();
            let entry = Entry {
                latest: Arc::new(report),
                heard: now,
                earlier_runs: VecDeque::new(),
            };
            self.0.insert(name, entry);
        }
        Outcome::Accepted
    }

    /// Every instance, by name.
    pub(super) fn sightings(&mut self, rules: Rules, now: Instant) -> Vec<Sighting> {
        self.forget(rules, now);
        let sighting = |entry: &Entry| Sighting {
            snapshot: Arc::clone(&entry.latest),
            silence: now.duration_since(entry.heard),
            online: entry.is_online(rules, now),
        };
        self.0.values().map(sighting).collect()
    }

    fn forget(&mut self, rules: Rules, now: Instant) {
        self.0.retain(|_, entry| {
            entry.is_online(rules, now) || now.duration_since(entry.heard) < rules.forget_after
        });
    }
}

impl Entry {
    fn is_online(&self, rules: Rules, now: Instant) -> bool {
        now.duration_since(self.heard) < rules.offline_after
    }

    fn yields_to(&self, report: &Snapshot, rules: Rules, now: Instant) -> bool {
        if report.run == self.latest.run {
            report.sequence > self.latest.sequence
        } else if self.earlier_runs.contains(&report.run) {
            // Late, unless that run has outlived the one that displaced it.
            !self.is_online(rules, now) && report.sent_unix_ms > self.latest.sent_unix_ms
        } else {
            // A restart, perhaps on a machine whose clock is behind.
            true
        }
    }

    fn replace(&mut self, report: Snapshot, now: Instant) {
        if report.run != self.latest.run {
            self.earlier_runs.retain(|run| *run != report.run);
            self.earlier_runs.push_front(self.latest.run.clone());
            self.earlier_runs.truncate(RUNS_KEPT);
        }
        self.latest = Arc::new(report);
        self.heard = now;
    }
}
