//! Moving one shard's changes into its ledger, and bridging the gaps in them.

use std::{convert::Infallible, mem, sync::Arc, time::Duration};

use shardis_core::time::{Human, after};
use tokio::time::{Instant, timeout_at};

use super::{Context, duplicates::Duplicates};
use crate::{
    Resync, ResyncReason,
    lane::{Item, Lane, Slot, State},
    position::{Place, Position},
    source::{Batch, Bookmark, Connection, Shards, Trouble},
};

/// An idle server moves its clock and its mark every 10 s, and not in the same instant.
const IDLE_DRIFT: Duration = Duration::from_secs(20);
const MOST_DOUBLINGS: u32 = 4;

/// What is to be done next. It outlives a connection, so that a gap gets one notice.
enum Stage {
    /// To `Notice` at a gap.
    Follow,
    /// To `Scan`, or with no rescan to `Follow`. It has the place to go on from, if that is known.
    Notice(ResyncReason, Option<Place>),
    /// To `Follow` at its end.
    Scan(Bookmark),
}

pub(super) struct Reader<'a> {
    feed: &'a Context,
    shards: &'a dyn Shards,
    lane: &'a Arc<Lane>,
    /// Just after the last thing that went into the ledger.
    from: Place,
    stage: Stage,
    duplicates: Duplicates,
    last_written_at: Option<u32>,
    timeouts: u32,
    has_followed: bool,
    has_scanned: bool,
    /// History was lost, and no change has been read since.
    just_lost: bool,
}

impl<'a> Reader<'a> {
    pub(super) fn new(
        feed: &'a Context,
        shards: &'a dyn Shards,
        lane: &'a Arc<Lane>,
        from: Place,
    ) -> Self {
        Self {
            feed,
            shards,
            lane,
            from,
            stage: Stage::Follow,
            duplicates: Duplicates::default(),
            last_written_at: None,
            timeouts: 0,
            has_followed: false,
            has_scanned: false,
            just_lost: false,
        }
    }

    /// Whether the shard has really been read since this was last asked.
    pub(super) fn take_progress(&mut self, trouble: &Trouble) -> bool {
        // A rescan that outlasts the history has led nowhere.
        let has_scanned = mem::take(&mut self.has_scanned) && *trouble != Trouble::HistoryLost;
        mem::take(&mut self.has_followed) || has_scanned
    }

    /// Connects, and reads until something fails. It can be cancelled and called again.
    pub(super) async fn read(&mut self) -> Trouble {
        let Err(trouble) = self.run().await;
        trouble
    }

    async fn run(&mut self) -> Result<Infallible, Trouble> {
        let (shards, shard) = (self.shards, &self.lane.shard);
        loop {
            let gone = || Trouble::Retryable("the shard has left the cluster".into());
            let mut connection = shards.connect(shard).ok_or_else(gone)?;
            let done = match self.stage {
                Stage::Follow => self.follow(&mut connection).await,
                Stage::Notice(..) => self.give_notice(&mut connection).await,
                Stage::Scan(_) => self.scan(&mut connection).await,
            };
            if done == Err(Trouble::HistoryLost) {
                self.found_gap(ResyncReason::HistoryLost, None);
                // A log that is overwritten faster than it can be read must not make this spin.
                if !mem::replace(&mut self.just_lost, true) {
                    continue;
                }
            }
            done?;
        }
    }

    /// Ends at an invalidation, or when the shard should be read from another node.
    async fn follow(&mut self, connection: &mut Connection) -> Result<(), Trouble> {
        self.wait_for_room().await;
        let open = connection.link.open(&self.from);
        in_time(self.feed, &mut self.timeouts, open).await?;
        self.lane
            .update(|state| state.vitals.opened(Instant::now()));
        let mut is_first = true;
        while self.shards.is_current(&self.lane.shard, connection) {
            let batch = in_time(self.feed, &mut self.timeouts, connection.link.read()).await?;
            // The first batch comes with the cursor, and if empty shows nothing more.
            let shows_life = !mem::take(&mut is_first) || !batch.changes.is_empty();
            self.just_lost &= !shows_life;
            self.has_followed |= shows_life;
            if batch.invalidated {
                let lineage = batch.lineage.clone();
                let mark = batch
                    .mark
                    .clone()
                    .map(|position| Place { position, lineage });
                self.accept(Batch {
                    mark: None,
                    ..batch
                });
                self.found_gap(ResyncReason::Invalidated, mark);
                break;
            } else if shows_life {
                self.accept(batch);
            }
            self.wait_for_room().await;
        }
        Ok(())
    }

    fn accept(&mut self, mut batch: Batch) {
        let (options, now) = (&self.feed.options, Instant::now());
        let sent_at = batch.sent_at;
        let read = batch.changes.len();
        let duplicates = &mut self.duplicates;
        batch
            .changes
            .retain(|change| duplicates.admit(&change.token, now, options));
        let fresh = batch.changes.len();

        let mut silences = 0;
        for change in &batch.changes {
            let previous = mem::replace(&mut self.last_written_at, change.written_at);
            silences += u64::from(between(previous, change.written_at) > options.silence_after);
        }
        let last = batch
            .changes
            .last()
            .map(|change| Position::After(change.token.clone()));
        // After duplicates alone, the mark may lie before what has been read already.
        let mark = batch.mark.filter(|_| fresh > 0 || read == 0).or(last);
        let place = |position| Place {
            position,
            lineage: batch.lineage.clone(),
        };
        let mark = mark.map(place);
        if let Some(mark) = &mark {
            self.from = mark.clone();
        }
        let behind = Some(between(batch.marked_at, sent_at)).filter(|time| *time > IDLE_DRIFT);
        self.record(fresh, behind.unwrap_or_default(), |state| {
            state.vitals.counts.duplicates += (read - fresh) as u64;
            state.vitals.counts.silences += silences;
            for change in batch.changes {
                let age = between(change.written_at, sent_at);
                let slot = Slot::new(Some(place(Position::After(change.token))), now, age);
                state.ledger.push(Item::Change(change.bytes), slot);
            }
            if let Some(mark) = mark {
                state.ledger.mark(mark);
            }
        });
    }

    fn found_gap(&mut self, reason: ResyncReason, resume: Option<Place>) {
        // A rescan shows the present, and changes from before it would undo that.
        self.stage = Stage::Notice(reason, resume.filter(|_| !self.feed.rescan));
        self.last_written_at = None;
        self.lane.update(|state| {
            state.ledger.open_gap();
            state.vitals.counts.gaps += 1;
        });
    }

    async fn give_notice(&mut self, connection: &mut Connection) -> Result<(), Trouble> {
        let Stage::Notice(reason, ref resume) = self.stage else {
            return Ok(());
        };
        // Fixed before the notice goes out, so that what the consumer then copies has no hole.
        self.from = match resume.clone() {
            Some(position) => position,
            None => in_time(self.feed, &mut self.timeouts, connection.link.now()).await?,
        };
        let rescans = self.feed.rescan;
        let notice = Resync { reason, rescans };
        self.feed.warn(self.lane, &format!("is stale: {notice}"));
        if rescans {
            self.stage = Stage::Scan(Bookmark::default());
            self.lane.update(|state| {
                state.vitals.counts.rescans += 1;
                state.ledger.push(Item::Resync(notice), slot(None));
            });
        } else {
            self.close_gap(Item::Resync(notice));
        }
        Ok(())
    }

    async fn scan(&mut self, connection: &mut Connection) -> Result<(), Trouble> {
        loop {
            self.wait_for_room().await;
            let Stage::Scan(bookmark) = &mut self.stage else {
                return Ok(());
            };
            let step = connection.link.scan(&self.from.position, bookmark);
            let documents = in_time(self.feed, &mut self.timeouts, step).await?;
            if documents.is_empty() {
                self.close_gap(Item::RescanDone);
                return Ok(());
            }
            self.has_scanned = true;
            self.record(documents.len(), Duration::ZERO, |state| {
                for document in documents {
                    state.ledger.push(Item::Scanned(document), slot(None));
                }
            });
        }
    }

    /// The checkpoint crosses the gap only when `last` is acknowledged. After a crash before that,
    /// the next owner meets the same gap.
    fn close_gap(&mut self, last: Item) {
        self.stage = Stage::Follow;
        self.lane.update(|state| {
            state.ledger.push(last, slot(Some(self.from.clone())));
            state.ledger.close_gap();
        });
    }

    /// Notes an answer of the shard's, while `enter` puts it in the ledger.
    fn record(&mut self, events: usize, behind: Duration, enter: impl FnOnce(&mut State)) {
        self.timeouts = 0;
        let is_back = self.lane.update(|state| {
            enter(state);
            state.vitals.read(events, behind, Instant::now())
        });
        if is_back {
            self.feed.info(self.lane, "is being read again");
        }
    }

    fn wait_for_room(&self) -> impl Future<Output = ()> + use<'a> {
        let options = &self.feed.options;
        let lane: &Lane = self.lane;
        lane.until(move |state| state.is_leased() && state.ledger.has_room(options))
    }
}

async fn in_time<T>(
    feed: &Context,
    timeouts: &mut u32,
    request: impl Future<Output = Result<T, Trouble>>,
) -> Result<T, Trouble> {
    let limit = feed.options.timeout.saturating_mul(1 << *timeouts);
    let answer = timeout_at(after(Instant::now(), limit), request).await;
    answer.unwrap_or_else(|_| {
        *timeouts = (*timeouts + 1).min(MOST_DOUBLINGS);
        Err(Trouble::Retryable(format!(
            "timed out after {}",
            Human(limit)
        )))
    })
}

fn slot(position: Option<Place>) -> Slot {
    Slot::new(position, Instant::now(), Duration::ZERO)
}

/// The time from one of the server's seconds to another; zero if either is unknown.
fn between(earlier: Option<u32>, later: Option<u32>) -> Duration {
    let seconds = later
        .zip(earlier)
        .map_or(0, |(later, earlier)| later.saturating_sub(earlier));
    Duration::from_secs(seconds.into())
}
