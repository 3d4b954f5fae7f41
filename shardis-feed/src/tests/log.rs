//! A shard that is a list of JSON texts, and fails as it is told.

use std::{future::pending, io, sync::Arc, time::Duration};

use async_trait::async_trait;
use parking_lot::{Mutex, MutexGuard};
use serde::de::DeserializeOwned;
use shardis_core::{Backend, Fault, HealthProbe, ProbeOutcome};
use tokio::{
    sync::Notify,
    time::{Instant, timeout},
};

use crate::{
    Source,
    position::{Lineage, Place, Position},
    source::{Batch, Bookmark, Link, RawChange, Tail, Trouble},
};

/// The second of a position that `now` gave, whose increment is then a place in the list.
const EXACT: u32 = 0;

#[derive(Clone)]
pub(super) struct Log(Arc<(Mutex<Script>, Notify, Instant)>, Way);

/// What is wrong with one instance's way to the shard.
type Way = Arc<Mutex<Option<Trouble>>>;

#[derive(Default)]
pub(super) struct Script {
    /// With the second of each. None is an invalidation.
    entries: Vec<(Option<String>, u32)>,
    oldest: usize,
    pub(super) fails: Option<Trouble>,
    pub(super) fails_reads: bool,
    pub(super) hangs: bool,
    pub(super) probe_fails: bool,
    /// A cursor opens this many entries too early.
    pub(super) replays: usize,
    /// When each cursor was asked for.
    pub(super) attempts: Vec<Instant>,
    /// Which replica set this is.
    pub(super) set: u32,
}

impl Script {
    fn lineage(&self) -> Option<Arc<Lineage>> {
        Some(Arc::new(Lineage {
            set: Some(self.set.to_string()),
            ..Lineage::default()
        }))
    }
}

impl Log {
    pub(super) fn new() -> Self {
        Self(
            Arc::new((Mutex::default(), Notify::new(), Instant::now())),
            Way::default(),
        )
    }

    pub(super) fn another_way(&self) -> Self {
        Self(self.0.clone(), Way::default())
    }

    pub(super) fn cut(&self, trouble: Option<Trouble>) {
        *self.1.lock() = trouble;
    }

    pub(super) fn script(&self) -> MutexGuard<'_, Script> {
        self.0.1.notify_waiters();
        self.0.0.lock()
    }

    pub(super) fn write(&self, values: impl IntoIterator<Item = impl ToString>) {
        let entry = |value: String| (Some(value), self.clock());
        let values = values.into_iter().map(|value| value.to_string());
        self.script().entries.extend(values.map(entry));
    }

    pub(super) fn invalidate(&self) {
        self.script().entries.push((None, self.clock()));
    }

    pub(super) fn lose_history(&self) {
        let mut script = self.script();
        script.oldest = script.entries.len();
    }

    pub(super) fn refuse(&self) {
        self.script().fails = Some(Trouble::Retryable("connection refused".into()));
    }

    pub(super) fn mend(&self) {
        self.script().fails = None;
    }

    fn clock(&self) -> u32 {
        self.0.2.elapsed().as_secs() as u32
    }

    async fn answer(&self) -> Result<MutexGuard<'_, Script>, Trouble> {
        if self.0.0.lock().hangs {
            pending::<()>().await;
        }
        let script = self.0.0.lock();
        let trouble = script.fails.clone().or(self.1.lock().clone());
        trouble.map_or(Ok(script), Err)
    }
}

#[async_trait]
impl HealthProbe for Log {
    async fn probe(&self) -> ProbeOutcome {
        match self.0.0.lock().probe_fails {
            true => ProbeOutcome::unhealthy("down"),
            false => ProbeOutcome::healthy(),
        }
    }
}

impl Backend for Log {
    type Lease = ();
    type Error = io::Error;

    async fn lease(&self) -> io::Result<()> {
        Ok(())
    }

    fn classify(_: &io::Error) -> Fault {
        Fault::Node
    }
}

impl Source for Log {
    type Change<T> = T;

    fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, String> {
        serde_json::from_slice(bytes).map_err(|error| error.to_string())
    }
}

impl Tail for Log {
    type Watch = ();

    fn collection((): &()) -> Option<&str> {
        Some("items")
    }

    fn is_token(bytes: &[u8]) -> bool {
        bytes.len() == 8
    }

    fn link(&self, _: &Arc<()>, batch: usize) -> Box<dyn Link> {
        Box::new(Cursor {
            log: self.clone(),
            batch,
            next: 0,
            is_new: true,
        })
    }
}

struct Cursor {
    log: Log,
    batch: usize,
    next: usize,
    is_new: bool,
}

fn token(next: usize, second: u32) -> Arc<[u8]> {
    [(next as u32).to_be_bytes(), second.to_be_bytes()]
        .as_flattened()
        .into()
}

#[async_trait]
impl Link for Cursor {
    async fn now(&mut self) -> Result<Place, Trouble> {
        let script = self.log.answer().await?;
        let position = Position::At {
            seconds: EXACT,
            increment: script.entries.len() as u32,
        };
        let lineage = script.lineage();
        Ok(Place { position, lineage })
    }

    async fn open(&mut self, from: &Place) -> Result<(), Trouble> {
        self.log.0.0.lock().attempts.push(Instant::now());
        let script = self.log.answer().await?;
        let next = match from.position {
            Position::After(ref token) => u32::from_be_bytes(token[..4].try_into().unwrap()),
            Position::At {
                seconds: EXACT,
                increment,
            } => increment,
            // The whole log is younger than any time on the wall clock.
            Position::At { .. } => 0,
        };
        self.next = (next as usize).saturating_sub(script.replays);
        let is_foreign = from.lineage.is_some() && from.lineage != script.lineage();
        match is_foreign || self.next < script.oldest {
            true => Err(Trouble::HistoryLost),
            false => Ok(()),
        }
    }

    async fn read(&mut self) -> Result<Batch, Trouble> {
        let is_first = std::mem::take(&mut self.is_new);
        let written = self.log.0.1.notified();
        if !is_first && self.log.answer().await?.entries.len() == self.next {
            let _ = timeout(Duration::from_secs(1), written).await;
        }
        let (script, clock) = (self.log.answer().await?, self.log.clock());
        if script.fails_reads && !is_first {
            return Err(Trouble::Retryable("the read failed".into()));
        }
        let mut batch = Batch {
            lineage: script.lineage(),
            ..Batch::default()
        };
        for (value, second) in script.entries[self.next..].iter().take(self.batch) {
            self.next += 1;
            let Some(value) = value else {
                batch.invalidated = true;
                break;
            };
            batch.changes.push(RawChange {
                token: token(self.next, *second),
                bytes: value.clone().into_bytes(),
                written_at: Some(*second),
            });
        }
        let reached = script.entries.get(self.next).map_or(clock, |next| next.1);
        batch.mark = Some(Position::After(token(self.next, reached)));
        (batch.marked_at, batch.sent_at) = (Some(reached), Some(clock));
        Ok(batch)
    }

    /// Every value ever written is a document.
    async fn scan(&mut self, _: &Position, from: &mut Bookmark) -> Result<Vec<Vec<u8>>, Trouble> {
        let script = self.log.answer().await?;
        let done = from.last_document.get_or_insert_default();
        let values = script.entries.iter().filter_map(|entry| entry.0.clone());
        let values = values.skip(done.len()).take(self.batch);
        let found: Vec<_> = values.map(String::into_bytes).collect();
        done.resize(done.len() + found.len(), 0);
        Ok(found)
    }
}
