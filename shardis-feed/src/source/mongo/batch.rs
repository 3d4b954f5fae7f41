//! Reading a change stream's reply, without decoding its events.

use mongodb::{bson::RawDocument, raw_batch_cursor::RawBatch};

use crate::{
    position::Position,
    source::link::{Batch, RawChange},
};

/// None if the reply is not that of a change stream. `clock` is the server's, in seconds.
pub(super) fn read(reply: &RawBatch, clock: Option<u32>) -> Option<Batch> {
    let root = reply.as_raw_document();
    let cursor = root.get_document("cursor").ok()?;
    let mut mark = cursor.get_document("postBatchResumeToken").ok();
    // A pipeline may filter the invalidation out, but the cursor still closes.
    let invalidated = cursor.get_i64("id").ok()? == 0;
    let mut changes = Vec::new();
    for event in reply.doc_slices().ok()? {
        let event = event.ok()?.as_document()?;
        let token = event.get_document("_id").ok()?;
        if invalidated && event.get_str("operationType") == Ok("invalidate") {
            mark = Some(token);
            break;
        }
        changes.push(RawChange {
            token: token.as_bytes().into(),
            bytes: event.as_bytes().to_vec(),
            written_at: seconds_in(token),
        });
    }
    // The cluster's time runs on while a set has no majority, and its stream stands still.
    let cluster_time = root.get_document("$clusterTime").ok();
    let sent_at = cluster_time.and_then(|time| time.get_timestamp("clusterTime").ok());
    let sent_at = sent_at.or_else(|| root.get_timestamp("operationTime").ok());
    // On an idle server that time is up to 20 s old, and would make a backlog look younger. An idle
    // mark is just as old without being behind, so the clock is for replies with changes only.
    let clock = clock.filter(|_| !changes.is_empty());
    Some(Batch {
        changes,
        mark: mark.map(|token| Position::After(token.as_bytes().into())),
        marked_at: mark.and_then(seconds_in),
        sent_at: sent_at.map(|time| time.time).max(clock),
        invalidated,
    })
}

/// A token opens with its time, so that tokens sort. Nothing else gives the time of a mark, or of
/// an event whose pipeline has removed it. Only the lag and the count of silences depend on this.
fn seconds_in(token: &RawDocument) -> Option<u32> {
    const TIMESTAMP: &str = "82";
    let data = token.get_str("_data").ok()?.strip_prefix(TIMESTAMP)?;
    u32::from_str_radix(data.get(..8)?, 16).ok()
}
