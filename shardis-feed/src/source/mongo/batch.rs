//! Reading a change stream's replies, without decoding their events.

use std::sync::Arc;

use mongodb::{bson::RawDocument, raw_batch_cursor::RawBatch};

use super::{
    fragments::{Fragments, Joined},
    token,
};
use crate::{
    position::Position,
    source::link::{Batch, RawChange},
};

/// Why a reply is of no use.
pub(super) enum Unusable {
    Malformed,
    /// It opens with the rest of a split event.
    Headless,
}

/// The replies of one cursor.
pub(super) struct Replies {
    /// None if the pipeline splits nothing, so that no event need be searched for a label.
    fragments: Option<Fragments>,
    /// The cursor began a little early, and what it gives up to this token has been read before.
    read_up_to: Option<Arc<[u8]>>,
}

impl Replies {
    pub(super) fn new(splits: bool, read_up_to: Option<Arc<[u8]>>) -> Self {
        Self {
            fragments: splits.then(Fragments::default),
            read_up_to,
        }
    }

    /// `clock` is the server's, in seconds.
    pub(super) fn read(&mut self, reply: &RawBatch, clock: Option<u32>) -> Result<Batch, Unusable> {
        use Unusable::Malformed;
        let root = reply.as_raw_document();
        let cursor = root.get_document("cursor").or(Err(Malformed))?;
        let mark = cursor.get_document("postBatchResumeToken").ok();
        let mut mark: Option<Arc<[u8]>> = mark.map(|token| token.as_bytes().into());
        // A pipeline may filter the invalidation out, but the cursor still closes.
        let invalidated = cursor.get_i64("id").or(Err(Malformed))? == 0;
        let (mut changes, mut ends_in_fragment) = (Vec::new(), false);
        for event in reply.doc_slices().or(Err(Malformed))? {
            let event = event.ok().and_then(|event| event.as_document());
            let event = event.ok_or(Malformed)?;
            let joined = match &mut self.fragments {
                Some(fragments) => fragments.add(event).ok_or(Malformed)?,
                None => Joined::AsItIs,
            };
            ends_in_fragment = !matches!(joined, Joined::AsItIs);
            let change = match joined {
                Joined::AsItIs => change(event)?,
                Joined::Whole(event) => change(&event)?,
                Joined::Unfinished => continue,
                Joined::Headless => return Err(Unusable::Headless),
            };
            if invalidated && event.get_str("operationType") == Ok("invalidate") {
                mark = Some(change.token);
                break;
            }
            if !self.was_read(&change.token) {
                changes.push(change);
            }
        }
        let marked_at = mark.as_deref().and_then(seconds_in);
        // No checkpoint may fall inside an event, or go back.
        let is_inside = ends_in_fragment || self.fragments.iter().any(Fragments::is_unfinished);
        let mark = mark.filter(|mark| invalidated || !is_inside && !self.was_read(mark));

        // The cluster's time runs on while a set has no majority, and its stream stands still.
        let cluster_time = root.get_document("$clusterTime").ok();
        let sent_at = cluster_time.and_then(|time| time.get_timestamp("clusterTime").ok());
        let sent_at = sent_at.or_else(|| root.get_timestamp("operationTime").ok());
        // On an idle server that time is up to 20 s old, and would make a backlog look younger. An
        // idle mark is just as old without being behind, so the clock is for replies with changes.
        let clock = clock.filter(|_| !changes.is_empty());
        Ok(Batch {
            changes,
            mark: mark.map(Position::After),
            marked_at,
            sent_at: sent_at.map(|time| time.time).max(clock),
            invalidated,
            lineage: None,
        })
    }

    fn was_read(&self, token: &[u8]) -> bool {
        let limit = self.read_up_to.as_deref();
        limit.is_some_and(|limit| token::is_up_to(token, limit))
    }
}

fn change(event: &RawDocument) -> Result<RawChange, Unusable> {
    let token = event.get_document("_id").or(Err(Unusable::Malformed))?;
    Ok(RawChange {
        token: token.as_bytes().into(),
        bytes: event.as_bytes().to_vec(),
        written_at: seconds_in(token.as_bytes()),
    })
}

fn seconds_in(token: &[u8]) -> Option<u32> {
    token::time_in(token).map(|time| time.time)
}
