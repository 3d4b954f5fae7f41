//! A fake node with a role, which shares its shard's rows as a synchronous replica does.

use std::{
    iter,
    sync::{Arc, Mutex, MutexGuard},
    time::Duration,
};

use async_trait::async_trait;
use futures::{Stream, StreamExt, stream};
use shardis::{
    Backend, Fault, HealthProbe, ProbeOutcome, Role,
    testing::{Fake, FakeError, Lease, Step},
};

/// Serial numbers below this are those of the rows that shards start with.
pub(super) const FIRST_WRITE: u32 = 4;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Row {
    pub(super) serial: u32,
    pub(super) shard: usize,
}

/// The rows that a shard starts with. Some shards have none.
pub(super) fn first_rows(shard: usize) -> impl Iterator<Item = Row> {
    (0..(shard as u32 + 3) % FIRST_WRITE).map(move |serial| Row { serial, shard })
}

/// The rows written to one shard, in order of serial number.
pub(super) type Table = Arc<Mutex<Vec<Row>>>;

#[derive(Debug)]
pub(super) struct Condition {
    pub(super) role: Role,
    pub(super) lag: Duration,
    /// What one call in so many meets, though no probe does.
    pub(super) flaw: Option<(Step, usize)>,
}

#[derive(Clone)]
pub(super) struct Server {
    pub(super) fake: Fake<Row>,
    shard: usize,
    table: Table,
    condition: Arc<Mutex<Condition>>,
}

impl Server {
    pub(super) fn new(shard: usize, table: &Table, role: Role) -> Self {
        let (lag, flaw) = (Duration::ZERO, None);
        Self {
            fake: Fake::new(first_rows(shard)),
            shard,
            table: table.clone(),
            condition: Arc::new(Mutex::new(Condition { role, lag, flaw })),
        }
    }

    pub(super) fn condition(&self) -> MutexGuard<'_, Condition> {
        self.condition.lock().unwrap()
    }

    pub(super) fn heal(&self) {
        self.fake.answer();
        let mut condition = self.condition();
        (condition.lag, condition.flaw) = (Duration::ZERO, None);
    }

    /// Whether anything else still holds this server.
    pub(super) fn is_held(&self) -> bool {
        Arc::strong_count(&self.condition) > 1
    }
}

#[async_trait]
impl HealthProbe for Server {
    async fn probe(&self) -> ProbeOutcome {
        let outcome = self.fake.probe().await;
        let Condition { role, lag, .. } = *self.condition();
        match role {
            _ if !outcome.status().passed() => outcome,
            Role::Replica => outcome.with_role(role).with_lag(lag),
            _ => outcome.with_role(role),
        }
    }
}

impl Backend for Server {
    type Lease = Db;
    type Error = FakeError;

    async fn lease(&self) -> Result<Db, FakeError> {
        let flaw = self.condition().flaw;
        let flaw = flaw.filter(|(_, every)| self.fake.calls().is_multiple_of(*every));
        self.fake.script(flaw.map(|(step, _)| step));
        let (lease, server) = (self.fake.lease().await?, self.clone());
        Ok(Db { lease, server })
    }

    fn classify(error: &FakeError) -> Fault {
        error.fault()
    }

    fn capacity(&self) -> Option<usize> {
        (self.shard % 4 == 2).then_some(2)
    }

    fn is_same(&self, other: &Self) -> bool {
        self.fake.is_same(&other.fake)
    }
}

pub(super) struct Db {
    lease: Lease<Row>,
    server: Server,
}

impl Db {
    pub(super) fn shard(&self) -> usize {
        self.server.shard
    }

    pub(super) async fn fetch_all(self) -> Result<Vec<Row>, FakeError> {
        let mut rows = self.lease.fetch_all().await?;
        rows.extend(self.server.table.lock().unwrap().iter());
        Ok(rows)
    }

    pub(super) fn fetch(self) -> impl Stream<Item = Result<Row, FakeError>> + Send {
        let written = self.server.table.lock().unwrap().clone();
        self.lease.fetch().chain(stream::iter(written).map(Ok))
    }

    pub(super) async fn insert(self, serial: u32) -> Result<(), FakeError> {
        let Self { lease, server } = self;
        if server.condition().role != Role::Primary {
            return Err(FakeError::new(Fault::WrongRole));
        }
        // The fake decides whether and when a write is applied, by drawing on this iterator.
        let apply = iter::from_fn(|| {
            let (mut table, shard) = (server.table.lock().unwrap(), server.shard);
            table.push(Row { serial, shard });
            table.sort();
            None
        });
        lease.insert(apply).await
    }
}
