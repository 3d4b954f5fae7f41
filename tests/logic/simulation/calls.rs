//! The kinds of call that a schedule makes.

use std::{
    collections::BTreeSet,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
};

use fastrand::Rng;
use futures::{FutureExt, StreamExt};
use shardis::{Answer, Availability, ErrorKind, GapReason};
use tokio::time::{sleep, timeout};

use super::{
    checks::{Aim, Call, number},
    ledger::Told,
    server::{Db, Row},
    setup::{STORM, one_in, pick, preference},
};
use crate::rig::ms;

/// Draws the options that every kind of query has. The query types share no trait.
macro_rules! vary {
    ($query:expr, $call:ident, $rng:ident) => {{
        let query = $query.timeout($call.timeout);
        match $rng.u32(..10) {
            0 => query.ignore_health(),
            1 => query.skip_degraded(),
            2 => query.max_lag(ms(500)).read_preference(preference($rng)),
            3 | 4 => query.read_preference(preference($rng)),
            _ => query,
        }
    }};
    ($query:expr, $call:ident, $rng:ident, $aim:ident) => {
        vary!($query, $call, $rng)
            .availability($aim.availability)
            .max_concurrency(pick($rng, [1, 3, usize::MAX, usize::MAX, usize::MAX]))
    };
}

impl Call {
    pub(super) async fn run(self, mut rng: Rng) {
        sleep(ms(rng.u64(..STORM))).await;
        let patience = one_in(&mut rng, 6).then(|| ms(rng.u64(..40)));
        let rng = &mut rng;
        let work = match rng.u32(..10) {
            0 | 1 => self.read_key(rng).boxed(),
            2 | 3 => self.write_key(rng).boxed(),
            4..=6 => self.read_many(rng).boxed(),
            7 => self.write_many(rng).boxed(),
            _ => self.stream(rng).boxed(),
        };
        let Some(patience) = patience else {
            return work.await;
        };
        if timeout(patience, work).await.is_err() {
            self.journal.count("abandoned call");
            self.journal
                .note(format_args!("#{} abandoned", self.serial));
        }
    }

    async fn read_key(&self, rng: &mut Rng) {
        let (key, mark) = (rng.usize(..100_000), self.ledger.lock().unwrap().mark());
        let (running, asked) = (Arc::new(()), AtomicBool::new(false));
        let read = vary!(self.cluster.key(&(key as u64)), self, rng).read(|db| {
            if Arc::strong_count(&running) > 1 {
                self.journal.count("hedge");
            } else if asked.swap(true, Ordering::Relaxed) {
                self.journal.count("second attempt");
            }
            let running = running.clone();
            db.fetch_all().inspect(move |_| drop(running))
        });
        let shard = key % self.shards;
        match self.in_time("key read", read).await {
            Ok(rows) => self.ledger.lock().unwrap().check_read(shard, mark, &rows),
            Err(error) => self.check_coverage(error.coverage().unwrap(), &[shard].into()),
        }
    }

    async fn write_key(&self, rng: &mut Rng) {
        let key = rng.usize(..100_000);
        let shard = key % self.shards;
        self.tell(shard, Told::Unknown);
        let write = vary!(self.cluster.key(&(key as u64)), self, rng).write(|db| self.insert(db));
        let Err(error) = self.in_time("key write", write).await else {
            return self.tell(shard, Told::Acknowledged);
        };
        self.check_coverage(error.coverage().unwrap(), &[shard].into());
        if error.kind() != ErrorKind::OutcomeUnknown {
            self.tell(shard, Told::Refused);
        }
    }

    async fn read_many(&self, rng: &mut Rng) {
        let (aim, mark) = (self.aim(rng), self.ledger.lock().unwrap().mark());
        let read = if aim.keys.is_empty() {
            let query = vary!(self.cluster.all(), self, rng, aim);
            query.rows(Db::fetch_all).boxed()
        } else if rng.bool() {
            let ids = aim.keys.iter().map(|key| (key % self.shards).to_string());
            let query = vary!(self.cluster.shards(ids), self, rng, aim);
            query.rows(Db::fetch_all).boxed()
        } else {
            let keys = aim.keys.iter().map(|key| *key as u64);
            let query = vary!(self.cluster.keys(keys), self, rng, aim);
            let rows = query.rows(|db, keys: Vec<u64>| {
                let owned = aim
                    .keys
                    .iter()
                    .filter(|key| *key % self.shards == db.shard());
                assert!(owned.map(|key| *key as u64).eq(keys));
                db.fetch_all()
            });
            rows.boxed()
        };
        let result = self.in_time("read", read).await;
        let coverage = self.judge(result.as_ref().map(Answer::coverage), &aim);
        if let Ok(answer) = &result {
            self.check_rows(answer.value(), coverage, mark);
        }
    }

    async fn write_many(&self, rng: &mut Rng) {
        let aim = self.aim(rng);
        for shard in &aim.targets {
            self.tell(*shard, Told::Unknown);
        }
        let write = if aim.keys.is_empty() {
            let query = vary!(self.cluster.all(), self, rng, aim);
            query.write(|db| self.insert(db)).boxed()
        } else {
            let keys = aim.keys.iter().map(|key| *key as u64);
            let query = vary!(self.cluster.keys(keys), self, rng, aim);
            query.write(|db, _| self.insert(db)).boxed()
        };
        let result = self.in_time("write", write).await;
        let coverage = self.judge(result.as_ref().map(Answer::coverage), &aim);
        for reply in coverage.replies() {
            self.tell(number(reply.shard()), Told::Acknowledged);
        }
        for gap in coverage.missing() {
            if !matches!(gap.reason(), GapReason::OutcomeUnknown { .. }) {
                self.tell(number(gap.shard()), Told::Refused);
            } else if let Err(error) = &result {
                assert_eq!(error.kind(), ErrorKind::OutcomeUnknown);
            }
        }
    }

    async fn stream(&self, rng: &mut Rng) {
        let (aim, mark) = (self.aim(rng), self.ledger.lock().unwrap().mark());
        let ids = aim.targets.iter().map(usize::to_string);
        let query = vary!(self.cluster.shards(ids), self, rng, aim);
        let sorted = rng.bool();
        let mut stream = match sorted {
            true => query
                .max_concurrency(usize::MAX)
                .stream_sorted_by(Row::cmp, Db::fetch),
            false => query.stream(Db::fetch),
        };
        let (mut rows, mut failure) = (Vec::new(), None);
        while let Some(next) = stream.next().await {
            assert!(failure.is_none(), "a stream went on after {failure:?}");
            match next {
                Ok(row) => rows.push(row),
                Err(error) => failure = Some(error),
            }
            if rows.len() < 10 && one_in(rng, 8) {
                sleep(ms(rng.u64(..80))).await;
            }
        }
        let (coverage, serial) = (stream.coverage(), self.serial);
        let event = format_args!("#{serial} stream: {failure:?} {coverage:?} {rows:?}");
        self.journal.note(event);
        assert!(!sorted || rows.is_sorted(), "out of order: {rows:?}");
        self.judge(failure.as_ref().map_or(Ok(&coverage), Err), &aim);
        if failure.is_none() {
            self.check_rows(&rows, &coverage, mark);
        }
    }

    /// Some keys and their owners, or no keys and every shard.
    fn aim(&self, rng: &mut Rng) -> Aim {
        let keys = if rng.bool() { 0 } else { rng.usize(1..=8) };
        let keys: Vec<_> = (0..keys).map(|_| rng.usize(..100_000)).collect();
        let targets: BTreeSet<_> = match keys.is_empty() {
            true => (0..self.shards).collect(),
            false => keys.iter().map(|key| key % self.shards).collect(),
        };
        let (count, percent) = (rng.usize(1..=self.shards), rng.u8(1..=100));
        let by_count = (Availability::at_least(count), count.min(targets.len()));
        let share = (targets.len() * usize::from(percent)).div_ceil(100);
        let by_share = (Availability::at_least_percent(percent.into()), share);
        let both = (by_count.0.and(by_share.0), by_count.1.max(share));
        let all = (Availability::strict(), targets.len());
        let one = (Availability::best_effort(), 1);
        let (availability, required) = pick(rng, [all, one, one, by_count, by_share, both]);
        Aim {
            keys,
            targets,
            availability,
            required,
        }
    }
}
