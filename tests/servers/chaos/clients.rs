//! The application: paced reads and writes of every shape, each entered in the ledger.

use std::{
    collections::BTreeSet,
    fmt::Display,
    ops::Range,
    sync::{
        Arc, Mutex, MutexGuard,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use fastrand::Rng;
use futures::{TryFutureExt, TryStreamExt};
use shardis::{Availability, Cluster, Coverage, Error, ErrorKind, GapReason, ShardId};

use super::{
    SHARDS,
    ledger::{BUCKET, Claim, Fate, Ledger, Question, Row, rows_of},
    stores::Calls,
};

/// All that the clients of one store have seen.
#[derive(Debug, Default)]
pub(super) struct Books {
    pub(super) ledger: Ledger,
    pub(super) complete: usize,
    pub(super) partial: usize,
    pub(super) cut_off: usize,
    pub(super) failed: usize,
    pub(super) rows_checked: usize,
    pub(super) longest_call: Duration,
    /// The first few broken promises.
    pub(super) breaches: Vec<String>,
}

impl Books {
    pub(super) fn breach(&mut self, what: impl Display) {
        if self.breaches.len() < 10 {
            self.breaches.push(what.to_string());
        }
    }

    /// Every statement is valid, so an error may only tell of an outage.
    fn expect_outage(&mut self, error: &Error) {
        use ErrorKind::*;
        match error.kind() {
            InsufficientShards { .. } | ShardUnavailable { .. } => {}
            Timeout | Overloaded | OutcomeUnknown => {}
            kind => self.breach(format!("an outage was reported as {kind:?}: {error}")),
        }
    }
}

pub(super) struct Clients<S: Calls> {
    pub(super) cluster: Cluster<S::Backend>,
    books: Mutex<Books>,
    stopped: AtomicBool,
}

impl<S: Calls> Clients<S> {
    pub(super) fn new(cluster: Cluster<S::Backend>) -> Arc<Self> {
        Arc::new(Self {
            cluster,
            books: Mutex::default(),
            stopped: AtomicBool::new(false),
        })
    }

    pub(super) fn books(&self) -> MutexGuard<'_, Books> {
        self.books.lock().unwrap()
    }

    pub(super) fn stop(&self) {
        self.stopped.store(true, Relaxed);
    }

    /// One client, until it is stopped.
    pub(super) async fn run(self: Arc<Self>, mut rng: Rng) {
        while !self.stopped.load(Relaxed) {
            let start = Instant::now();
            let shape = rng.u8(..10);
            match shape {
                0..4 => self.write_key().await,
                4..6 => self.write_keys(&mut rng).await,
                6 => self.read_key(&mut rng).await,
                7 => self.read_keys(&mut rng).await,
                8 => self.read_all(&mut rng).await,
                _ => self.stream_all(&mut rng).await,
            }
            // A stream's timeout bounds each wait, and not the whole.
            if shape < 9 {
                let mut books = self.books();
                books.longest_call = books.longest_call.max(start.elapsed());
            }
            tokio::time::sleep(Duration::from_millis(rng.u64(20..180))).await;
        }
    }

    async fn write_key(&self) {
        let row = self.books().ledger.open(1, |row| self.owner(row)).start;
        let write = self.cluster.key(&row).write(|db| S::add(db, vec![row]));
        let result = write.await;
        let mut books = self.books();
        let fate = result.map_or_else(
            |error| {
                books.expect_outage(&error);
                match error.kind() {
                    ErrorKind::OutcomeUnknown => Fate::Unknown,
                    _ => Fate::Refused,
                }
            },
            |()| Fate::Acknowledged,
        );
        books.ledger.settle(row, fate);
    }

    async fn write_keys(&self, rng: &mut Rng) {
        let count = rng.i64(2..8);
        let rows = self.books().ledger.open(count, |row| self.owner(row));
        let query = self.cluster.keys(rows.clone()).availability(mode(rng, 1).0);
        let result = query.write(S::add).await;
        let mut books = self.books();
        let coverage = match &result {
            Ok(answer) => Some(answer.coverage()),
            Err(error) => {
                books.expect_outage(error);
                error.coverage()
            }
        };
        for row in rows {
            let gap = coverage.map(|coverage| coverage.gap(SHARDS[self.owner(row)]));
            let fate = match gap.map(|gap| gap.map(|gap| gap.reason())) {
                Some(None) => Fate::Acknowledged,
                Some(Some(GapReason::OutcomeUnknown { .. })) => Fate::Unknown,
                _ => Fate::Refused,
            };
            books.ledger.settle(row, fate);
        }
    }

    async fn read_key(&self, rng: &mut Rng) {
        let row = self.pick(rng);
        let (bucket, owner) = (row / BUCKET, self.owner(row));
        let question = self.ask(rows_of(bucket), [owner].into(), 1);
        let read = self.cluster.key(&row).read(|db| S::rows(db, bucket));
        let claim = read.await.map(|rows| Claim {
            rows,
            answered: vec![owner],
            missing: Vec::new(),
        });
        self.judge("key", &question, claim);
    }

    async fn read_keys(&self, rng: &mut Rng) {
        let last = self.pick(rng);
        let bucket = last / BUCKET;
        let keys = (last - rng.i64(1..12)).max(rows_of(bucket).start)..last + 1;
        let shards: BTreeSet<_> = keys.clone().map(|row| self.owner(row)).collect();
        let (availability, required) = mode(rng, shards.len());
        let question = self.ask(keys.clone(), shards, required);
        let query = self.cluster.keys(keys).availability(availability);
        let read = query.rows(|db, own: Vec<Row>| {
            S::rows(db, bucket).map_ok(move |mut rows| {
                rows.retain(|row| own.contains(row));
                rows
            })
        });
        let answer = read.await.map(|answer| answer.into_parts());
        self.judge("keys", &question, answer.map(claim));
    }

    async fn read_all(&self, rng: &mut Rng) {
        let (bucket, availability, question) = self.ask_all(rng);
        let query = self.cluster.all().availability(availability);
        let read = query.rows(|db| S::rows(db, bucket));
        let answer = read.await.map(|answer| answer.into_parts());
        self.judge("fan-out", &question, answer.map(claim));
    }

    async fn stream_all(&self, rng: &mut Rng) {
        let (bucket, availability, question) = self.ask_all(rng);
        let query = self.cluster.all().availability(availability);
        let (open, sorted) = (move |db| S::stream(db, bucket), rng.bool());
        let mut stream = if sorted {
            query.stream_sorted_by(Row::cmp, open)
        } else {
            query.stream(open)
        };
        let mut rows = Vec::new();
        let answer = loop {
            match stream.try_next().await {
                Ok(Some(row)) => rows.push(row),
                Ok(None) => break Ok((rows, stream.coverage())),
                Err(error) => break Err(error),
            }
            // A slow consumer gives a fault the time to come in the middle.
            if rows.len() % 64 == 1 {
                tokio::time::sleep(Duration::from_millis(20)).await;
            }
        };
        if sorted && answer.as_ref().is_ok_and(|(rows, _)| !rows.is_sorted()) {
            self.books().breach("a sorted stream was out of order");
        }
        self.judge("stream", &question, answer.map(claim));
    }

    /// A row to read about: mostly the newest, whose neighbours are still being written.
    fn pick(&self, rng: &mut Rng) -> Row {
        let newest = (self.books().ledger.len() - 1).max(0);
        if rng.u8(..4) == 0 {
            rng.i64(0..=newest)
        } else {
            newest
        }
    }

    fn ask(&self, rows: Range<Row>, shards: BTreeSet<usize>, required: usize) -> Question {
        self.books().ledger.ask(rows, shards, required)
    }

    fn ask_all(&self, rng: &mut Rng) -> (Row, Availability, Question) {
        let bucket = self.pick(rng) / BUCKET;
        let (availability, required) = mode(rng, SHARDS.len());
        let question = self.ask(rows_of(bucket), (0..SHARDS.len()).collect(), required);
        (bucket, availability, question)
    }

    fn judge(&self, shape: &str, question: &Question, result: Result<Claim, Error>) {
        let mut books = self.books();
        let claim = match result {
            Ok(claim) => claim,
            Err(error) => {
                books.failed += 1;
                return books.expect_outage(&error);
            }
        };
        books.complete += usize::from(claim.missing.is_empty());
        books.partial += usize::from(!claim.missing.is_empty());
        books.cut_off += usize::from(claim.missing.iter().any(|gap| gap.1 > 0));
        books.rows_checked += claim.rows.len();
        if let Err(breach) = books.ledger.judge(question, &claim) {
            books.breach(format!("{breach:?} in a {shape} read: {claim:?}"));
        }
    }

    fn owner(&self, row: Row) -> usize {
        position(&self.cluster.owner(&row).unwrap())
    }
}

/// A mode, and how many of `targeted` shards it needs.
fn mode(rng: &mut Rng, targeted: usize) -> (Availability, usize) {
    match rng.u8(..5) {
        0 => (Availability::strict(), targeted),
        1 => (Availability::at_least(2), targeted.min(2)),
        2 => (Availability::at_least_percent(50), targeted.div_ceil(2)),
        3 => (Availability::best_effort().ignore_health(), 1),
        _ => (Availability::best_effort(), 1),
    }
}

fn position(shard: &ShardId) -> usize {
    SHARDS.iter().position(|&id| id == shard.as_str()).unwrap()
}

fn claim((rows, coverage): (Vec<Row>, Coverage)) -> Claim {
    let answered = coverage
        .replies()
        .iter()
        .map(|reply| position(reply.shard()));
    let missing = coverage.missing().iter().map(|gap| match gap.reason() {
        GapReason::CutOff { rows, .. } => (position(gap.shard()), *rows),
        _ => (position(gap.shard()), 0),
    });
    Claim {
        rows,
        answered: answered.collect(),
        missing: missing.collect(),
    }
}
