//! One call, and what must hold of its result.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt::Debug,
    pin::pin,
    sync::{Arc, Mutex},
    task::Poll,
    time::Duration,
};

use futures::poll;
use shardis::{Availability, Coverage, Error, ErrorKind, GapReason, ShardId, testing::FakeError};
use tokio::time::{Instant, sleep};

use super::{
    journal::Journal,
    ledger::{Ledger, Told},
    server::{Db, Row},
    setup::Cluster,
};
use crate::rig::timed;

pub(super) struct Call {
    pub(super) cluster: Cluster,
    pub(super) ledger: Arc<Mutex<Ledger>>,
    pub(super) journal: Arc<Journal>,
    /// Names the call, and any row that it writes.
    pub(super) serial: u32,
    pub(super) shards: usize,
    pub(super) timeout: Duration,
    /// How long a buffered call goes unpolled once it has started.
    pub(super) ignored_for: Option<Duration>,
    /// When the client's latest stall ended.
    pub(super) resumed: Arc<Mutex<Option<Instant>>>,
}

/// The shards that a call targets, and how many it needs by this test's own arithmetic.
pub(super) struct Aim {
    pub(super) keys: Vec<usize>,
    pub(super) targets: BTreeSet<usize>,
    pub(super) availability: Availability,
    pub(super) required: usize,
}

pub(super) fn number(shard: &ShardId) -> usize {
    shard.as_str().parse().unwrap()
}

impl Call {
    pub(super) fn insert(&self, db: Db) -> impl Future<Output = Result<(), FakeError>> + use<> {
        let (serial, shard) = (self.serial, db.shard());
        self.ledger.lock().unwrap().runs(Row { serial, shard });
        db.insert(serial)
    }

    pub(super) fn tell(&self, shard: usize, told: Told) {
        let serial = self.serial;
        self.ledger
            .lock()
            .unwrap()
            .tell(Row { serial, shard }, told);
    }

    /// Awaits a buffered call, which must end by its deadline to the millisecond, or else as soon
    /// as the client runs again.
    pub(super) async fn in_time<T: Debug>(&self, kind: &str, call: impl Future<Output = T>) -> T {
        let (result, took) = timed(self.poll_late(call)).await;
        let ignored_for = self.ignored_for.unwrap_or_default();
        let (serial, limit) = (self.serial, self.timeout.max(ignored_for));
        let event = format_args!("#{serial} {kind}, in {took:?} of {limit:?}: {result:?}");
        self.journal.note(event);
        if took > limit {
            let resumed = *self.resumed.lock().unwrap();
            assert!(resumed == Some(Instant::now()), "late: {event}");
            self.journal.count("call ended by a stall");
        }
        result
    }

    async fn poll_late<T>(&self, call: impl Future<Output = T>) -> T {
        let mut call = pin!(call);
        if let Some(ignored_for) = self.ignored_for {
            if let Poll::Ready(result) = poll!(call.as_mut()) {
                return result;
            }
            self.journal.count("call polled late");
            sleep(ignored_for).await;
        }
        call.await
    }

    /// Checks that each targeted shard is there once, and that none is still pending.
    pub(super) fn check_coverage(&self, coverage: &Coverage, targets: &BTreeSet<usize>) {
        let answered = coverage.replies().iter().map(|reply| reply.shard());
        let missing = coverage.missing().iter().map(|gap| gap.shard());
        let mut covered: Vec<_> = answered.chain(missing).map(number).collect();
        covered.sort_unstable();
        assert!(covered.iter().eq(targets), "{covered:?} for {targets:?}");
        for gap in coverage.missing() {
            assert_ne!(*gap.reason(), GapReason::Pending);
            self.journal.count(gap.reason().as_str());
            if let GapReason::Skipped { why, .. } = gap.reason() {
                self.journal.count(why.as_str());
            }
        }
    }

    /// Checks that a call on many shards succeeded, or failed, by its requirement.
    pub(super) fn judge<'a>(
        &self,
        result: Result<&'a Coverage, &'a Error>,
        aim: &Aim,
    ) -> &'a Coverage {
        let coverage = result.unwrap_or_else(|error| error.coverage().unwrap());
        self.check_coverage(coverage, &aim.targets);
        match result.map_err(Error::kind) {
            Ok(_) => {
                let required = aim.required;
                assert!(
                    coverage.answered() >= required,
                    "{coverage}; {required} needed"
                );
                self.journal.count(match coverage.is_complete() {
                    true => "complete answer",
                    false => "partial answer",
                });
            }
            Err(ErrorKind::InsufficientShards { required, .. }) => {
                let lost = coverage.missing().iter();
                let lost = lost.filter(|gap| *gap.reason() != GapReason::Cancelled);
                assert_eq!(required, aim.required);
                let left = coverage.total() - lost.count();
                assert!(left < required, "gave up too soon: {result:?}");
                self.journal.count("too few shards");
            }
            Err(kind) => {
                let allowed = [ErrorKind::Query, ErrorKind::OutcomeUnknown];
                assert!(allowed.contains(&kind), "{result:?}");
            }
        }
        coverage
    }

    /// Checks that an answer has the rows that its coverage claims, and no others.
    pub(super) fn check_rows(&self, rows: &[Row], coverage: &Coverage, mark: usize) {
        let mut by_shard = BTreeMap::<_, Vec<_>>::new();
        for row in rows {
            by_shard.entry(row.shard).or_default().push(*row);
        }
        let ledger = self.ledger.lock().unwrap();
        for shard in coverage.replies().iter().map(|reply| number(reply.shard())) {
            ledger.check_read(shard, mark, &by_shard.remove(&shard).unwrap_or_default());
        }
        for gap in coverage.missing() {
            if let GapReason::CutOff { rows, .. } = gap.reason() {
                let given = by_shard.remove(&number(gap.shard())).unwrap_or_default();
                assert_eq!(given.len() as u64, *rows, "{gap}");
            }
        }
        assert!(by_shard.is_empty(), "unclaimed rows: {by_shard:?}");
    }
}
