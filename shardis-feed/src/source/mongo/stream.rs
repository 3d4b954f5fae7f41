//! One change stream, and the cursors that carry it from member to member.

use std::sync::Arc;

use futures::TryStreamExt;
use mongodb::{
    Database, bson::doc, error::Error, options::SelectionCriteria, raw_batch_cursor::RawBatchCursor,
};

use super::{
    batch::{Replies, Unusable},
    clock::Clock,
    errors::{Mismatch, classify, classify_read, mismatch},
    history::{Witness, greet},
    members::{self, FOREMOST, Lookout, hello},
    token,
    watch::{Watch, read_token},
};
use crate::{
    position::{Place, Position},
    source::link::{Batch, Trouble},
};

/// How a cursor is told where to begin.
#[derive(Clone, Copy, PartialEq)]
enum Entry {
    /// With the position as it is. The server then looks for the token's event.
    Exact,
    /// With its time, leaving out what was read before: the pipeline hides the token's event.
    ByTime,
    /// With its time, leaving out nothing: the token is from the middle of a split event.
    Early,
}

/// What a stream reads, and how far it has got.
pub(super) struct Course {
    pub(super) db: Database,
    pub(super) watch: Arc<Watch>,
    pub(super) batch: usize,
    pub(super) place: Place,
}

pub(super) struct Stream {
    course: Course,
    cursor: Cursor,
    /// The cursor has taken the place of one that failed, and has yet to answer a request itself.
    /// If it fails too, the feed must know, and wait.
    on_trial: bool,
}

struct Cursor {
    /// A plain cursor, not the driver's `ChangeStream`. That one resumes by itself, which would hide
    /// failures from the stream's health, and moves its token past an event that it cannot decode.
    raw: RawBatchCursor,
    began: Position,
    member: SelectionCriteria,
    is_new: bool,
    replies: Replies,
    clock: Option<Clock>,
    lookout: Lookout,
}

impl Stream {
    pub(super) async fn open(mut course: Course) -> Result<Self, Trouble> {
        let member = course.db.selection_criteria().cloned().unwrap_or(FOREMOST);
        Ok(Self {
            cursor: course.open(member, Entry::Exact).await?,
            course,
            on_trial: false,
        })
    }

    pub(super) async fn read(&mut self) -> Result<Batch, Trouble> {
        let broken = |why: &str| Trouble::Retryable(why.into());
        loop {
            let cursor = &mut self.cursor;
            let entry = match cursor.raw.try_next().await {
                Ok(None) => return Err(broken("the cursor is closed")),
                Ok(Some(reply)) => {
                    self.on_trial &= std::mem::take(&mut cursor.is_new);
                    let clock = cursor.clock.as_ref().and_then(Clock::seconds);
                    match cursor.replies.read(&reply, clock) {
                        Ok(batch) => return self.pass(batch).await,
                        Err(Unusable::Headless) if !self.on_trial => Entry::Early,
                        Err(_) => {
                            return Err(broken("the server's reply is not a change stream's"));
                        }
                    }
                }
                Err(error) if self.on_trial => return Err(classify_read(error)),
                Err(error) => {
                    let (began, member) = (&cursor.began, &cursor.member);
                    match self.course.way_round(&error, began, member).await? {
                        Some(entry) => entry,
                        None => match classify_read(error) {
                            // Another member may still have it.
                            Trouble::HistoryLost => Entry::Exact,
                            trouble => return Err(trouble),
                        },
                    }
                }
            };
            self.on_trial = true;
            self.cursor = self.course.open(self.cursor.member.clone(), entry).await?;
        }
    }

    /// Notes how far a batch reaches, and leaves a member that gives no more.
    async fn pass(&mut self, mut batch: Batch) -> Result<Batch, Trouble> {
        let place = &mut self.course.place;
        let last = batch.changes.last();
        let last = last.map(|change| Position::After(change.token.clone()));
        let is_idle = last.is_none() && !batch.invalidated;
        if let Some(reached) = batch.mark.clone().or(last) {
            place.position = reached;
        }
        batch.lineage = place.lineage.clone();
        if is_idle
            && let Some(time) = token::time_of(&place.position)
            && self.cursor.lookout.should_move(time)?
        {
            self.cursor = self.course.open(FOREMOST, Entry::Exact).await?;
        }
        Ok(batch)
    }
}

impl Course {
    /// Opens a cursor on the `preferred` member, or else on any whose oplog reaches back.
    async fn open(
        &mut self,
        preferred: SelectionCriteria,
        entry: Entry,
    ) -> Result<Cursor, Trouble> {
        let mut opened = self.open_on(preferred, entry).await;
        if matches!(opened, Err(Trouble::HistoryLost)) {
            let greeting = hello(&self.db, FOREMOST).await?;
            for member in members::each(&self.db, &greeting).await {
                opened = self.open_on(member, entry).await;
                if !matches!(opened, Err(Trouble::HistoryLost)) {
                    break;
                }
            }
        }
        let (raw, member, entry) = opened?;
        // Asked afterwards, so that a set that was replaced in between cannot pass for the old one.
        let greeting = greet(&self.db).await?;
        let clock = Clock::read(&greeting);
        let witness = Witness::call(&self.db, &self.watch, &greeting).await?;
        self.place.lineage = Some(Arc::new(witness.vouch_for(&self.place, &member).await?));
        let read_up_to = match &self.place.position {
            Position::After(token) if entry == Entry::ByTime => Some(token.clone()),
            _ => None,
        };
        Ok(Cursor {
            raw,
            began: self.place.position.clone(),
            member,
            is_new: true,
            replies: Replies::new(self.watch.splits(), read_up_to),
            clock,
            lookout: Lookout::new(self.db.clone(), &greeting),
        })
    }

    async fn open_on(
        &self,
        member: SelectionCriteria,
        mut entry: Entry,
    ) -> Result<(RawBatchCursor, SelectionCriteria, Entry), Trouble> {
        let position = &self.place.position;
        loop {
            let by_time = token::time_of(position).filter(|_| entry != Entry::Exact);
            let by_time = by_time.map(|time| Position::At {
                seconds: time.time,
                increment: time.increment,
            });
            let stages = self.watch.stages(by_time.as_ref().unwrap_or(position))?;
            let opening = self
                .watch
                .open(&self.db, stages, member.clone(), self.batch);
            let error = match opening.await {
                Ok(raw) => return Ok((raw, member, entry)),
                Err(error) if entry != Entry::Exact => return Err(classify(error)),
                Err(error) => error,
            };
            let way = self.way_round(&error, position, &member).await?;
            entry = way.ok_or_else(|| classify(error))?;
        }
    }

    /// How else to begin, if the error says only that the token does not suit the pipeline.
    async fn way_round(
        &self,
        error: &Error,
        began: &Position,
        member: &SelectionCriteria,
    ) -> Result<Option<Entry>, Trouble> {
        match (mismatch(error), began) {
            (Some(Mismatch::Split), _) => Ok(Some(Entry::Early)),
            (Some(Mismatch::NotFound), Position::After(token)) => {
                // With no pipeline to hide it, the event is found if the history has it.
                let from = doc! { "startAfter": read_token(token)? };
                match self.watch.first_event(&self.db, from, member.clone()).await {
                    Ok(_) => Ok(Some(Entry::ByTime)),
                    Err(error) if mismatch(&error) == Some(Mismatch::Split) => {
                        Ok(Some(Entry::Early))
                    }
                    Err(error) => Err(classify(error)),
                }
            }
            _ => Ok(None),
        }
    }
}
